//! The functions that compilers make of an `async fn`, an `async` block or a coroutine.

use std::collections::HashMap;

use gimli::{DW_AT_low_pc, DW_AT_name, DW_AT_type};

use super::dwarf::{Dwarf, EntryId};
use super::{Function, Module, plain_spellings};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskPart {
    /// Polls an `async fn`.
    Poll,
    /// Polls an `async` block.
    PollBlock,
    /// Drops either.
    Drop,
    /// Has the coroutine's name, and makes its frame.
    Ramp,
    Resume,
    Destroy,
}

/// For a part of a C++ coroutine other than its ramp: which, and the ramp's symbol.
fn coroutine_part(symbol: &str) -> Option<(TaskPart, &str)> {
    let (stem, suffix) = symbol.rsplit_once('.')?;
    let part = match suffix {
        "actor" | "resume" => TaskPart::Resume,
        "destroy" | "cleanup" => TaskPart::Destroy,
        _ => return None,
    };
    // gcc gives them a parameter of a type that is named `RAMP.Frame`, after that name's length.
    let Some(end) = stem.rfind(".Frame") else {
        return Some((part, stem));
    };
    let is_start =
        |start: &usize| stem[..*start].ends_with(&(end + ".Frame".len() - start).to_string());
    let start = (0..end)
        .filter(|start| stem.is_char_boundary(*start))
        .find(is_start)?;
    Some((part, &stem[start..end]))
}

fn future_part(name: &str) -> Option<TaskPart> {
    if name.starts_with("{async_fn#") {
        return Some(TaskPart::Poll);
    } else if name.starts_with("{async_block#") {
        return Some(TaskPart::PollBlock);
    }
    let dropped = name
        .strip_prefix("drop_in_place<")
        .or(name.strip_prefix("drop_glue<"))?;
    let path = plain_spellings(dropped.strip_suffix('>')?).swap_remove(0);
    let is_future =
        path.rsplit("::").next()?.starts_with("{async_") && !path.starts_with(['&', '*', '[']);
    is_future.then_some(TaskPart::Drop)
}

fn source_name(dwarf: &Dwarf, id: EntryId) -> Option<String> {
    dwarf
        .declarations(id)
        .find_map(|(id, entry)| dwarf.text(id.unit, &entry, DW_AT_name))
}

impl Module {
    /// Each part of each coroutine, with its ramp if that was not inlined everywhere.
    pub fn coroutines(&self) -> Vec<(&Function, TaskPart, Option<&Function>)> {
        if !self.mentions(".actor") && !self.mentions(".resume") {
            return Vec::new();
        }
        let functions = self.functions().iter();
        let symbols = functions.flat_map(|it| it.names.iter().map(move |name| (name.symbol(), it)));
        let by_symbol: HashMap<_, _> = symbols.collect();
        let mut parts = Vec::new();
        for (symbol, function) in &by_symbol {
            if let Some((part, ramp)) = coroutine_part(symbol) {
                let ramp = by_symbol.get(ramp).copied();
                parts.push((*function, part, ramp));
                parts.extend(
                    ramp.filter(|_| part == TaskPart::Resume)
                        .map(|it| (it, TaskPart::Ramp, ramp)),
                );
            }
        }
        parts
    }

    /// Each part of each of Rust's futures. Only debug information tells them from closures.
    pub fn futures(&self) -> Vec<(&Function, TaskPart)> {
        let mut parts = Vec::new();
        self.with_dwarf(|dwarf| {
            dwarf.each(gimli::DW_TAG_subprogram, |id, entry| {
                let part = || {
                    let entry = dwarf
                        .unit(id.unit)?
                        .attr_address(entry.attr_value(DW_AT_low_pc)?)
                        .ok()??;
                    Some((
                        self.function_at(entry)?,
                        future_part(&source_name(dwarf, id)?)?,
                    ))
                };
                parts.extend(part());
            });
        });
        parts
    }

    /// Whether `function` returns an `async` block, as is or boxed, and so stands for it.
    pub fn returns_future(&self, function: &Function) -> bool {
        let returned = self.with_dwarf(|dwarf| {
            let mut declarations = dwarf.declarations(dwarf.function_at(function.entry())?);
            source_name(
                dwarf,
                declarations.find_map(|(id, entry)| dwarf.follow(id.unit, &entry, DW_AT_type))?,
            )
        });
        returned
            .flatten()
            .is_some_and(|name| name.starts_with("{async_") || name.contains("::Future<"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn knows_the_parts_that_each_compiler_makes() {
        let resume = Some((TaskPart::Resume, "_Z4takev"));
        assert_eq!(
            coroutine_part("_Z4takePZ4takevE14_Z4takev.Frame.actor"),
            resume
        );
        assert_eq!(coroutine_part("_Z4takev.resume"), resume);
        assert_eq!(coroutine_part("_Z4takev.cold"), None);
        assert_eq!(
            future_part("drop_in_place<m::f::{async_fn_env#0}<u8>>"),
            Some(TaskPart::Drop)
        );
        assert_eq!(
            future_part("drop_in_place<Box<m::f::{async_fn_env#0}>>"),
            None
        );
        assert_eq!(future_part("{closure#0}"), None);
    }
}
