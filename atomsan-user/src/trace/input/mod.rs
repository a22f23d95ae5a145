//! Tells what a stream holds from its first bytes, and takes off compression and encoding.

mod zstd;

use std::io::{self, BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use super::{Problem, rapidbin, recording};

/// Deeper than this is no accident, and a file can decompress to itself.
const MAX_LAYERS: usize = 4;
const COMPRESSED_BUFFER_BYTES: usize = 64 << 10;

/// Things that get passed in by mistake, each with what to do instead.
const OTHER_FILES: [(&[u8], &str); 7] = [
    (
        b"\xfd7zXZ\0",
        "an xz file. Run `xz -dc FILE | atomsan check -`",
    ),
    (
        b"BZh91AY&SY",
        "a bzip2 file. Run `bzip2 -dc FILE | atomsan check -`",
    ),
    (
        b"\x04\x22\x4d\x18",
        "an lz4 file. Run `lz4 -dc FILE | atomsan check -`",
    ),
    (
        b"PK\x03\x04",
        "a zip archive. Run `unzip -p FILE | atomsan check -`",
    ),
    (
        b"\x7fELF",
        "a program and not a trace. Check it with `atomsan run`",
    ),
    (b"\xff\xfe\0\0", UTF_32),
    (b"\0\0\xfe\xff", UTF_32),
];
const UTF_32: &str = "UTF-32 text. Run `iconv -f UTF-32 -t UTF-8 FILE | atomsan check -`";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// UTF-8, or any other encoding that agrees with ASCII.
    Text,
    RapidBin,
    Recording,
}

#[derive(Debug, PartialEq, Eq)]
enum Layer {
    Gzip,
    Zstd,
    Utf16(&'static Encoding),
    Plain(Content),
}

pub type Bytes<'a> = Box<dyn Read + 'a>;

/// Never seeks, so that pipes work.
pub fn open<'a>(source: impl Read + 'a) -> Result<(Content, Bytes<'a>), Problem> {
    let mut bytes: Bytes<'a> = Box::new(source);
    for _ in 0..MAX_LAYERS {
        let mut head = Vec::new();
        bytes
            .by_ref()
            .take(rapidbin::HEADER_BYTES as u64)
            .read_to_end(&mut head)?;
        let layer = recognise(&head)?;
        let whole = Cursor::new(head).chain(bytes);
        let buffered = |whole| BufReader::with_capacity(COMPRESSED_BUFFER_BYTES, whole);
        bytes = match layer {
            Layer::Gzip => Box::new(MultiGzDecoder::new(buffered(whole))),
            Layer::Zstd => Box::new(zstd::Decoder::new(buffered(whole))),
            Layer::Utf16(encoding) => {
                let text = DecodeReaderBytesBuilder::new()
                    .encoding(Some(encoding))
                    .build(whole);
                return Ok((Content::Text, Box::new(text)));
            }
            Layer::Plain(content) => return Ok((content, Box::new(whole))),
        };
    }
    Err(Problem::Unsupported(
        "compressed many times over. Decompress it first",
    ))
}

fn recognise(head: &[u8]) -> Result<Layer, Problem> {
    if let Some((_, what)) = OTHER_FILES
        .iter()
        .find(|(magic, _)| head.starts_with(magic))
    {
        return Err(Problem::Unsupported(what));
    }
    Ok(match head {
        [0x1f, 0x8b] | [0x1f, 0x8b, 0x08, ..] => Layer::Gzip,
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Layer::Zstd,
        [0xff, 0xfe, ..] => Layer::Utf16(UTF_16LE),
        [0xfe, 0xff, ..] => Layer::Utf16(UTF_16BE),
        _ if recording::starts_like_one(head) => Layer::Plain(Content::Recording),
        _ if !head.contains(&0) => Layer::Plain(Content::Text),
        // RapidBin has no magic, but its big-endian counts have zeros in a row.
        _ => unmarked_utf16(head).map_or(Layer::Plain(Content::RapidBin), Layer::Utf16),
    })
}

/// Without a byte-order mark, UTF-16 shows as ASCII with every other byte zero.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = head.as_chunks::<2>();
    let zeros = |side: usize| pairs.iter().filter(|pair| pair[side] == 0).count();
    match (zeros(0), zeros(1)) {
        (0, 3..) => Some(UTF_16LE),
        (3.., 0) => Some(UTF_16BE),
        _ => None,
    }
}

/// One read, which is tried again if a signal interrupts it.
pub fn read_some(source: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    loop {
        match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
