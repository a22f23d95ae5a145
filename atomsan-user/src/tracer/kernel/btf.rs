//! Reads a field's offset from BTF, the kernel's type information. aya parses BTF too, but does not
//! expose the members of a struct.

use std::sync::OnceLock;

const VMLINUX: &str = "/sys/kernel/btf/vmlinux";
const STRUCT: u32 = 4;
/// The words that every type starts with, and that each member of a struct takes.
const TYPE_WORDS: usize = 3;

/// Where a `task_struct` keeps its thread pointer, by which `pthread_join` names a thread.
pub fn thread_pointer_offset() -> Option<u64> {
    static OFFSET: OnceLock<Option<u64>> = OnceLock::new();
    *OFFSET.get_or_init(|| {
        let file = std::fs::read(VMLINUX).ok()?;
        let types = Types::parse(&file)?;
        Some(types.offset("task_struct", "thread")? + types.offset("thread_struct", "fsbase")?)
    })
}

struct Types<'a> {
    words: Vec<u32>,
    strings: &'a [u8],
}

impl<'a> Types<'a> {
    fn parse(file: &'a [u8]) -> Option<Self> {
        let header = words(file.get(..24)?);
        let body = file.get(header[1] as usize..)?;
        let part = |at: usize| {
            body.get(header[at] as usize..)?
                .get(..header[at + 1] as usize)
        };
        Some(Self {
            words: words(part(2)?),
            strings: part(4)?,
        })
    }

    fn offset(&self, structure: &str, member: &str) -> Option<u64> {
        let mut rest = &self.words[..];
        loop {
            let (&[name, info, _], after) = rest.split_first_chunk()?;
            let (kind, count) = (info >> 24 & 0x1f, info as u16 as usize);
            let (body, next) = after.split_at_checked(body_words(kind, count)?)?;
            if kind == STRUCT && self.is(name, structure) {
                let found = body.chunks(TYPE_WORDS).find(|it| self.is(it[0], member))?;
                return Some(u64::from(found[2] & 0xff_ffff) / 8);
            }
            rest = next;
        }
    }

    fn is(&self, name: u32, text: &str) -> bool {
        let string = self.strings.get(name as usize..).unwrap_or_default();
        string
            .strip_prefix(text.as_bytes())
            .is_some_and(|rest| rest.first() == Some(&0))
    }
}

/// What follows a type of each kind, by the kernel's `Documentation/bpf/btf.rst`.
fn body_words(kind: u32, count: usize) -> Option<usize> {
    Some(match kind {
        2 | 7..=12 | 16 | 18 => 0,
        1 | 14 | 17 => 1,
        3 => 3,
        6 | 13 => 2 * count,
        4 | 5 | 15 | 19 => 3 * count,
        _ => return None,
    })
}

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(u32::from_le_bytes)
        .collect()
}
