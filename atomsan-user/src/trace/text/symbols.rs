//! Turns names into numbers and back, exactly, and nearly always without storing the name.
//!
//! A short name is its own number. From a longer one the last nine digits go into the number,
//! and only the template that is left is stored. So `V123456789`, `0x7ffd1c40` and `@03[1742]`
//! cost no memory, however many of their kind a trace has.

use hashbrown::HashMap;

use super::line::{SHORT_BYTES, Word, each_byte};
use crate::trace::Problem;

/// Stands for a digit in a template. No name holds it.
const HOLE: u8 = b'\n';
const DIGIT_BITS: u32 = 4;
const MAX_DIGITS: u32 = 9;
const TEMPLATE_SHIFT: u32 = DIGIT_BITS * MAX_DIGITS;
const HAS_TEMPLATE: u64 = 1 << 62;
const MAX_TEMPLATES: usize = (HAS_TEMPLATE >> TEMPLATE_SHIFT) as usize;
const RECENT_NAMES: usize = 1 << 13;
const MAX_RECENT_BYTES: usize = 32;

/// A name of 8 to 32 bytes: its length, three words that cover all but its last eight bytes, and
/// those. The digits that end it are written as `0`, so that numbered names share a spelling.
type Spelling = [u64; 5];

#[derive(Default)]
pub struct Symbols {
    /// The numbers of recent spellings, which spares taking a name apart again. Indexed by hash, and
    /// empty until the first long name.
    recent: Vec<(Spelling, u64)>,
    indices: HashMap<Box<[u8]>, u32>,
    templates: Vec<Box<[u8]>>,
    scratch: Vec<u8>,
}

impl Symbols {
    /// Below 2^63, and zero only for the empty name.
    #[inline(always)]
    pub fn number(&mut self, name: Word) -> Result<u64, Problem> {
        if name.text.len() <= SHORT_BYTES {
            return Ok(name.packed);
        }
        self.number_of_long(name.text).ok_or_else(too_many_names)
    }

    #[inline(never)]
    fn number_of_long(&mut self, name: &[u8]) -> Option<u64> {
        let Some((spelling, digits)) = spelling(name) else {
            return self.take_apart(name);
        };
        let [len, first, second, third, last] = spelling;
        let mixed = first ^ second.rotate_left(13) ^ third.rotate_left(26) ^ last.rotate_left(39);
        let slot = slot_of(mixed ^ mixed >> 32 ^ len, RECENT_NAMES);
        let is_same = |known: &Spelling| {
            let differences = known
                .iter()
                .zip(spelling)
                .map(|(ours, theirs)| ours ^ theirs);
            differences.fold(0, |all, bits| all | bits) == 0
        };
        if let Some((_, number)) = self.recent.get(slot).filter(|(known, _)| is_same(known)) {
            return Some(number | digits);
        }
        let number = self.take_apart(name)?;
        self.recent.resize(RECENT_NAMES, Default::default());
        self.recent[slot] = (spelling, number ^ digits);
        Some(number)
    }

    #[inline(never)]
    fn take_apart(&mut self, name: &[u8]) -> Option<u64> {
        self.scratch.clear();
        self.scratch.extend_from_slice(name);
        let digits = take_digits(&mut self.scratch);
        let known = self.indices.get(self.scratch.as_slice()).copied();
        let index = known.or_else(|| self.add_template())?;
        Some(HAS_TEMPLATE | u64::from(index) << TEMPLATE_SHIFT | digits)
    }

    #[cold]
    fn add_template(&mut self) -> Option<u32> {
        let index = (self.templates.len() < MAX_TEMPLATES).then_some(self.templates.len() as u32)?;
        self.indices.insert(self.scratch.as_slice().into(), index);
        self.templates.push(self.scratch.as_slice().into());
        Some(index)
    }

    pub fn name(&self, number: u64) -> String {
        let name: Vec<u8> = if number & HAS_TEMPLATE == 0 {
            number
                .to_le_bytes()
                .into_iter()
                .take_while(|&byte| byte != 0)
                .collect()
        } else {
            let template = &self.templates[((number ^ HAS_TEMPLATE) >> TEMPLATE_SHIFT) as usize];
            let mut name = template.to_vec();
            let holes = name.iter_mut().rev().filter(|byte| **byte == HOLE);
            for (hole, shift) in holes.zip((0..).step_by(DIGIT_BITS as usize)) {
                *hole = b"0123456789abcdef"[(number >> shift) as usize & 0xf];
            }
            name
        };
        readable(&name)
    }
}

/// Where `key` goes in a direct-mapped cache, whose size is a power of two.
#[inline(always)]
pub fn slot_of(key: u64, slots: usize) -> usize {
    (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - slots.ilog2())) as usize
}

/// Also gives the digits that the spelling leaves out, as [`take_digits`] would.
#[inline(always)]
fn spelling(name: &[u8]) -> Option<(Spelling, u64)> {
    let (head, last) = name
        .split_last_chunk()
        .filter(|_| name.len() <= MAX_RECENT_BYTES)?;
    let word = |start: usize| name[start..].first_chunk().copied().map(u64::from_le_bytes);
    let [first, second, third] = match head.len().checked_sub(8) {
        Some(end) => [word(0)?, word(end.min(8))?, word(end)?],
        None => [word(0)? & ((1 << (8 * head.len())) - 1), 0, 0],
    };

    let (last, digits) = zero_last_digits(u64::from_be_bytes(*last), name.starts_with(b"0x"));
    Some(([name.len() as u64, first, second, third, last], digits))
}

/// Writes `0` for the run of digits at the low end of eight bytes, and returns those too.
#[inline(always)]
fn zero_last_digits(bytes: u64, is_hexadecimal: bool) -> (u64, u64) {
    let low_bits = bytes & each_byte(0x7f);
    let between = |least: u8, most: u8| {
        (low_bits + each_byte(0x80 - least)) & !(low_bits + each_byte(0x7f - most)) & !bytes
    };
    let letters = if is_hexadecimal {
        between(b'a', b'f')
    } else {
        0
    };
    let others = !(between(b'0', b'9') | letters) & each_byte(0x80);
    // The bytes below the lowest that is no digit, or all.
    let run = ((others & others.wrapping_neg()) >> 7).wrapping_sub(1);
    let mut digits = ((bytes & each_byte(0xf)) + (letters >> 7 & each_byte(1)) * 9) & run;
    digits = (digits | digits >> 4) & 0x00ff_00ff_00ff_00ff;
    digits = (digits | digits >> 8) & 0x0000_ffff_0000_ffff;
    digits = (digits | digits >> 16) & 0xffff_ffff;
    (bytes & !run | each_byte(b'0') & run, digits)
}

#[cold]
fn too_many_names() -> Problem {
    Problem::OverLimit(format!(
        "too many names: the limit is {MAX_TEMPLATES} that differ in more than their digits. \
         Number the variables and locations"
    ))
}

/// Replaces the last digits of `name` by holes, and returns them with the last one lowest.
fn take_digits(name: &mut [u8]) -> u64 {
    let is_hexadecimal = name.starts_with(b"0x");
    let (mut digits, mut shift) = (0, 0);
    for byte in name.iter_mut().rev() {
        let digit = match *byte {
            b'0'..=b'9' => *byte - b'0',
            b'a'..=b'f' if is_hexadecimal => *byte - b'a' + 10,
            _ => continue,
        };
        *byte = HOLE;
        digits |= u64::from(digit) << shift;
        shift += DIGIT_BITS;
        if shift == TEMPLATE_SHIFT {
            break;
        }
    }
    digits
}

/// Bytes of a legacy code page are shown as `\xe9`, so that different names stay different.
pub fn readable(name: &[u8]) -> String {
    let chunks = name.utf8_chunks();
    chunks
        .map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii()))
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::trace::seeded;

    #[test]
    fn numbered_names_share_a_template() {
        let mut symbols = Symbols::default();
        for n in 1_000_000..1_010_000u64 {
            let address = 0x7ffd_0000_0000 + n * 8;
            for name in [
                format!("V{n}"),
                format!("{address:#x}"),
                format!("@{}[{n}].x", n % 7),
            ] {
                symbols.number(Word::new(name.as_bytes())).unwrap();
            }
        }
        assert_eq!(symbols.templates.len(), 3);
    }

    #[test]
    fn a_recent_name_is_not_mistaken_for_one_that_differs_in_a_byte() {
        let mut symbols = Symbols::default();
        for (len, at) in (1..=40).flat_map(|len| (0..len).map(move |at| (len, at))) {
            let mut name = vec![b'x'; len];
            for byte in *b"xyx" {
                name[at] = byte;
                let number = symbols.number(Word::new(&name)).unwrap();
                assert_eq!(symbols.name(number).as_bytes(), name);
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn every_name_comes_back(
            names in prop::collection::vec("(0x)?([0-9a-gé.]{0,14}|(é|V1|@3.x{14})[09af/:`g]{0,2}[09af]{4,9})", 1..40)
        ) {
            let mut symbols = Symbols::default();
            for name in names {
                let number = symbols.number(Word::new(name.as_bytes())).unwrap();
                prop_assert!(number < 1 << 63);
                if name.len() > SHORT_BYTES {
                    prop_assert_eq!(symbols.take_apart(name.as_bytes()), Some(number));
                }
                prop_assert_eq!(symbols.name(number), name);
            }
        }
    }
}
