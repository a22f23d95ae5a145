//! Functions that have no symbol. Each is known by its unwind entry, and named `module+0x1a2b`.

use super::{Function, FunctionKind, Module, Name};

impl Module {
    /// The function around `vaddr`, named by the offset of its entry.
    pub fn unnamed_function(&self, vaddr: u64) -> Option<Function> {
        let body = self.unwind_range(vaddr)?;
        Some(Function {
            names: vec![Name::from_source(&self.offset_name(body.start))],
            kind: FunctionKind::Whole,
            body,
            cold: Vec::new(),
            exported: false,
            weak: false,
        })
    }

    /// The function that `name` points into, under that name, if it is an offset in this module.
    pub fn function_by_offset_name(&self, name: &str) -> Option<Function> {
        let (_, digits) = name
            .rsplit_once("+0x")
            .filter(|(module, _)| *module == self.file_name())?;
        let vaddr = u64::from_str_radix(digits, 16).ok()?;
        let function = self
            .function_at(vaddr)
            .cloned()
            .or_else(|| self.unnamed_function(vaddr))?;
        Some(Function {
            names: vec![Name::from_source(name)],
            exported: true,
            ..function
        })
    }
}
