//! The outer layer of a recording: a header, then compressed blocks that each stand alone.

use std::io::{self, Read, Write};

use flate2::write::DeflateEncoder;
use flate2::{Compression, Decompress, FlushDecompress};

use crate::trace::Problem;

const MAGIC: &[u8; 8] = b"\x89ATOMSAN";
const VERSION: u32 = 1;
/// The limit on a block both before and after compression.
pub const MAX_BLOCK_BYTES: usize = 16 << 20;

/// True also of a recording that was cut off within its magic.
pub fn starts_like_one(head: &[u8]) -> bool {
    !head.is_empty()
        && head
            .iter()
            .zip(MAGIC)
            .all(|(found, expected)| found == expected)
}

pub fn write_header(out: &mut impl Write) -> io::Result<()> {
    out.write_all(&[MAGIC.as_slice(), &VERSION.to_le_bytes()].concat())
}

pub fn write_block(out: &mut impl Write, records: &[u8]) -> io::Result<()> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(records)?;
    let data = encoder.finish()?;
    let (length, checksum) = (data.len() as u32, crc32fast::hash(&data));
    out.write_all(
        &[
            &length.to_le_bytes(),
            &checksum.to_le_bytes(),
            data.as_slice(),
        ]
        .concat(),
    )
}

pub struct Block {
    pub records: Vec<u8>,
    /// Whether the file ended inside it, so that its last record may be a part of one.
    pub is_cut: bool,
}

pub struct Blocks<R> {
    source: R,
    /// How many bytes have been read.
    pub offset: u64,
}

impl<R: Read> Blocks<R> {
    pub fn open(source: R) -> Result<Self, Problem> {
        let mut blocks = Self { source, offset: 0 };
        blocks.take(MAGIC.len())?;
        match blocks.word()? {
            None | Some(VERSION) => Ok(blocks),
            Some(version) => Err(Problem::UnknownVersion(version)),
        }
    }

    /// `None` at the end of the file.
    pub fn next(&mut self) -> Result<Option<Block>, Problem> {
        let (Some(length), Some(checksum)) = (self.word()?, self.word()?) else {
            return Ok(None);
        };
        let damaged = |what: &str| Problem::Damaged(format!("a block of the recording {what}"));
        if length as usize > MAX_BLOCK_BYTES {
            return Err(damaged("is too long"));
        }
        let data = self.take(length as usize)?;
        let is_cut = data.len() < length as usize;
        if !is_cut && crc32fast::hash(&data) != checksum {
            return Err(damaged("fails its checksum"));
        }
        let records = inflate(&data).ok_or_else(|| damaged("does not decompress"))?;
        Ok(Some(Block { records, is_cut }))
    }

    /// Fewer than `len` bytes only at the end of the file.
    fn take(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.offset += self
            .source
            .by_ref()
            .take(len as u64)
            .read_to_end(&mut bytes)? as u64;
        Ok(bytes)
    }

    fn word(&mut self) -> io::Result<Option<u32>> {
        Ok(self.take(4)?.try_into().ok().map(u32::from_le_bytes))
    }
}

/// Gives as much as `data` holds, even if it is only the start of a deflate stream.
fn inflate(data: &[u8]) -> Option<Vec<u8>> {
    let (mut inflater, mut records) = (Decompress::new(false), Vec::new());
    while records.len() <= MAX_BLOCK_BYTES {
        let (read, written) = (inflater.total_in(), records.len());
        records.reserve(64 << 10);
        inflater
            .decompress_vec(&data[read as usize..], &mut records, FlushDecompress::None)
            .ok()?;
        if (read, written) == (inflater.total_in(), records.len()) {
            return Some(records);
        }
    }
    None
}
