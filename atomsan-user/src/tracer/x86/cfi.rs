//! Stepping from a frame to its caller by `.eh_frame`, which needs no frame pointer.

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, LittleEndian, RegisterRule, UnwindContext,
    UnwindSection, X86_64,
};

use super::WORD;
use crate::symbols::Module;

/// The registers that frames are described by.
#[derive(Clone, Copy, Debug)]
pub struct Registers {
    pub sp: u64,
    pub bp: u64,
}

/// Where the frame of one instruction keeps its return address and its caller's frame pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    from_bp: bool,
    /// From the stack or frame pointer to the return address.
    offset: i32,
    /// From the return address to the saved frame pointer.
    saved_bp: Option<i32>,
}

impl Rule {
    /// The frame at a function's first and last instruction.
    pub const FRAMELESS: Self = Self {
        from_bp: false,
        offset: 0,
        saved_bp: None,
    };

    /// `None` for an outermost frame, a signal frame, and code with no unwind information.
    pub fn at(module: &Module, vaddr: u64) -> Option<Self> {
        let (start, bytes) = module.section(".eh_frame")?;
        let section = EhFrame::new(bytes, LittleEndian);
        let mut bases = BaseAddresses::default().set_eh_frame(start);
        let entry = match module.section(".eh_frame_hdr") {
            Some((start, bytes)) => {
                bases = bases.set_eh_frame_hdr(start);
                let index = EhFrameHdr::new(bytes, LittleEndian)
                    .parse(&bases, WORD as u8)
                    .ok()?;
                (index.table()?).fde_for_address(&section, &bases, vaddr, EhFrame::cie_from_offset)
            }
            None => section.fde_for_address(&bases, vaddr, EhFrame::cie_from_offset),
        };
        let mut context = UnwindContext::new();
        let row = (entry.ok()?).unwind_info_for_address(&section, &bases, &mut context, vaddr);
        Self::from_row(row.ok()?)
    }

    fn from_row(row: &gimli::UnwindTableRow<usize>) -> Option<Self> {
        let word = WORD as i64;
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else {
            return None;
        };
        let ordinary = [X86_64::RSP, X86_64::RBP].contains(&register)
            && row.register(X86_64::RA) == Some(RegisterRule::Offset(-word));
        let saved_bp = match row.register(X86_64::RBP) {
            Some(RegisterRule::Offset(offset)) => Some(offset.checked_add(word)?.try_into().ok()?),
            None | Some(RegisterRule::Undefined | RegisterRule::SameValue) => None,
            Some(_) => return None,
        };
        ordinary.then_some(Self {
            from_bp: register == X86_64::RBP,
            offset: offset.checked_sub(word)?.try_into().ok()?,
            saved_bp,
        })
    }

    pub fn is_frameless(self) -> bool {
        !self.from_bp && self.offset == 0
    }

    /// The place of the return address.
    pub fn slot(self, registers: Registers) -> u64 {
        let base = if self.from_bp {
            registers.bp
        } else {
            registers.sp
        };
        base.wrapping_add_signed(self.offset.into())
    }

    pub fn caller(self, registers: Registers, read: impl Fn(u64) -> Option<u64>) -> Registers {
        let slot = self.slot(registers);
        let saved = self
            .saved_bp
            .and_then(|offset| read(slot.wrapping_add_signed(offset.into())));
        Registers {
            sp: slot.wrapping_add(WORD),
            // An epilogue's rule may still name a place that has been popped.
            bp: saved.unwrap_or(registers.bp),
        }
    }
}
