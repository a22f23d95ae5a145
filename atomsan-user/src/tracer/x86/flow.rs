//! The order in which one call of a function can reach its instructions.

use std::collections::HashSet;

use iced_x86::{FlowControl, Instruction};

use super::{branch_target, code_range, decode};
use crate::symbols::Module;

/// Whether a call can get from `first` to `second` without going round a loop. It errs towards yes.
pub fn comes_before(module: &Module, first: u64, second: u64) -> bool {
    let Some(piece) = code_range(module, first - 1).filter(|piece| piece.contains(&(second - 1)))
    else {
        return true;
    };
    let code: Vec<_> = decode(module, piece).collect();
    first != second
        && reaches(&code, first, second)
        && (first < second || !reaches(&code, second, first))
}

fn reaches(code: &[Instruction], from: u64, to: u64) -> bool {
    let (mut unvisited, mut seen) = (vec![from], HashSet::new());
    while let Some(vaddr) = unvisited.pop() {
        let Ok(index) = code.binary_search_by_key(&vaddr, Instruction::ip) else {
            continue;
        };
        let instruction = &code[index];
        match instruction.flow_control() {
            _ if !seen.insert(vaddr) => {}
            // `to` is a return address, so it is reached through the call before it.
            FlowControl::Call | FlowControl::IndirectCall if instruction.next_ip() == to => {
                return true;
            }
            FlowControl::IndirectBranch if !instruction.is_ip_rel_memory_operand() => return true,
            FlowControl::IndirectBranch | FlowControl::Return | FlowControl::Exception => {}
            FlowControl::UnconditionalBranch => unvisited.extend(branch_target(instruction)),
            FlowControl::ConditionalBranch => {
                unvisited.extend(
                    branch_target(instruction)
                        .into_iter()
                        .chain([instruction.next_ip()]),
                );
            }
            _ => unvisited.push(instruction.next_ip()),
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;

    #[test]
    fn one_branch_does_not_reach_the_other() {
        // 0: call; 5: je 13; 7: call; 12: ret; 13: call; 18: ret
        let bytes = b"\xe8\0\0\0\0\x74\x06\xe8\0\0\0\0\xc3\xe8\0\0\0\0\xc3";
        let code: Vec<_> = Decoder::new(64, bytes, DecoderOptions::NONE)
            .into_iter()
            .collect();
        assert!(reaches(&code, 5, 12) && reaches(&code, 5, 18));
        assert!(!reaches(&code, 12, 18) && !reaches(&code, 18, 5));
    }
}
