//! A module's symbol tables, as functions and globals.

use std::ops::Range;

use hashbrown::HashMap;
use object::{LittleEndian, Object, ObjectSymbol, elf};

use super::Name;
use super::elf::Elf;

/// How an entry point relates to the function in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FunctionKind {
    Whole,
    /// `.isra` or `.constprop`: all of the function, but its arguments may have moved or gone.
    Clone,
    /// `.part`: the rest of the function, called by its start, which callers may have inlined.
    Part,
    /// An ifunc: this code only chooses the implementation.
    Resolver,
}

/// One entry point. A function in the source has several of the same name if it was cloned.
#[derive(Clone, Debug)]
pub struct Function {
    /// Every name of this address, the most familiar first. Never empty.
    pub names: Vec<Name>,
    pub kind: FunctionKind,
    /// Starts at the entry point.
    pub body: Range<u64>,
    /// `.cold` pieces, which the body jumps to and which run in its frame.
    pub cold: Vec<Range<u64>>,
    /// Whether other modules can call it.
    pub exported: bool,
    /// Whether another definition would have replaced it at link time.
    pub weak: bool,
}

impl Function {
    pub fn name(&self) -> &str {
        self.names[0].display()
    }

    pub fn entry(&self) -> u64 {
        self.body.start
    }

    /// All of its code, the body first.
    pub fn pieces(&self) -> impl Iterator<Item = &Range<u64>> {
        std::iter::once(&self.body).chain(&self.cold)
    }

    pub fn contains(&self, vaddr: u64) -> bool {
        self.pieces().any(|piece| piece.contains(&vaddr))
    }
}

/// A variable with static storage, or a part of one.
#[derive(Clone, Debug)]
pub struct Global {
    pub name: Name,
    pub range: Range<u64>,
}

/// One version of a function, found by its symbol.
#[derive(Clone, Debug)]
pub struct Export {
    pub vaddr: u64,

    /// Whether a program linked today gets this version.
    pub default: bool,
    /// Whether `vaddr` is an ifunc's resolver.
    pub ifunc: bool,
}

pub(super) struct Table {
    /// By address.
    pub functions: Vec<Function>,
    /// By address.
    pub globals: Vec<Global>,
    /// Every piece of code by address, with the index of its function.
    pieces: Vec<(Range<u64>, usize)>,
}

struct Symbol<'a> {
    name: &'a str,
    range: Range<u64>,
    kind: elf::SymbolType,
    /// The source file of a local symbol, which tells static functions of one name apart.
    file: Option<usize>,
    exported: bool,
    weak: bool,
}

impl Table {
    pub fn read(binary: &Elf, debug: Option<&Elf>) -> Self {
        let full = debug
            .filter(|_| binary.parsed().symbol_table().is_none())
            .unwrap_or(binary);
        let mut symbols = defined(binary.parsed().dynamic_symbols(), true);
        symbols.extend(defined(full.parsed().symbols(), false));
        symbols.sort_unstable_by(|a, b| {
            let by_address = a.range.start.cmp(&b.range.start);
            by_address.then_with(|| familiarity(a).cmp(&familiarity(b)))
        });

        let (data, code): (Vec<_>, Vec<_>) = symbols
            .into_iter()
            .partition(|symbol| symbol.kind == elf::STT_OBJECT);
        let functions = functions(&code, binary);
        let numbered = functions.iter().enumerate();
        let mut pieces: Vec<_> = numbered
            .flat_map(|(index, function)| function.pieces().map(move |p| (p.clone(), index)))
            .collect();
        pieces.sort_by_key(|(range, _)| range.start);
        Self {
            functions,
            globals: globals(&data),
            pieces,
        }
    }

    pub fn function_at(&self, vaddr: u64) -> Option<&Function> {
        let after = self
            .pieces
            .partition_point(|(range, _)| range.start <= vaddr);
        let (range, index) = self.pieces[..after].last()?;
        range.contains(&vaddr).then(|| &self.functions[*index])
    }

    pub fn global_at(&self, vaddr: u64) -> Option<&Global> {
        let after = self
            .globals
            .partition_point(|global| global.range.start <= vaddr);
        let start = self.globals[..after].last()?.range.start;
        let first = self
            .globals
            .partition_point(|global| global.range.start < start);
        self.globals[first..after]
            .iter()
            .find(|global| global.range.contains(&vaddr))
    }
}

/// Orders the aliases of one address: `malloc` before `__libc_malloc`.
fn familiarity<'a>(symbol: &Symbol<'a>) -> (usize, bool, usize, &'a str) {
    let underscores = symbol.name.len() - symbol.name.trim_start_matches('_').len();
    (
        underscores,
        !symbol.exported,
        symbol.name.len(),
        symbol.name,
    )
}

fn defined<'a: 'b, 'b>(
    table: impl Iterator<Item = object::read::elf::ElfSymbol64<'a, 'b, LittleEndian>>,
    exported: bool,
) -> Vec<Symbol<'a>> {
    let mut file = 0;
    let mut symbols = Vec::new();
    for symbol in table {
        let kind = symbol.elf_symbol().st_type();
        file += usize::from(kind == elf::STT_FILE);
        if [elf::STT_FUNC, elf::STT_GNU_IFUNC, elf::STT_OBJECT].contains(&kind)
            && symbol.section_index().is_some()
            && let Ok(name) = symbol.name()
            && !name.is_empty()
        {
            symbols.push(Symbol {
                name: name.split_once('@').map_or(name, |(name, _version)| name),
                range: symbol.address()..symbol.address().saturating_add(symbol.size()),
                kind,
                file: symbol.is_local().then_some(file),
                weak: symbol.is_weak(),
                exported,
            });
        }
    }
    symbols
}

fn functions(code: &[Symbol], binary: &Elf) -> Vec<Function> {
    let (cold, entries): (Vec<_>, Vec<_>) = code
        .iter()
        .partition(|symbol| owner_of_cold(symbol.name).is_some());
    let mut functions = Vec::new();
    let mut by_name = HashMap::new();
    for aliases in entries.chunk_by(|a, b| a.range.start == b.range.start) {
        for alias in aliases {
            by_name.insert((alias.name, alias.file), functions.len());
            // Hidden symbols turn local at link time and lose their file.
            if alias.file.is_some() {
                by_name.entry((alias.name, None)).or_insert(functions.len());
            }
        }
        functions.push(function(aliases));
    }
    for piece in cold {
        let owner = owner_of_cold(piece.name).unwrap_or_default();
        let index = by_name
            .get(&(owner, piece.file))
            .or_else(|| by_name.get(&(owner, None)));
        if let Some(&index) = index {
            functions[index].cold.push(piece.range.clone());
        }
    }
    size_from_unwind_tables(&mut functions, binary);
    functions
}

fn function(aliases: &[&Symbol]) -> Function {
    let mut names: Vec<_> = aliases
        .iter()
        .map(|alias| Name::from_symbol(alias.name))
        .collect();
    names.dedup_by(|a, b| a.symbol() == b.symbol());
    let first = aliases[0];
    let has_suffix = |suffix| first.name.contains(suffix);
    let kind = if aliases.iter().any(|alias| alias.kind == elf::STT_GNU_IFUNC) {
        FunctionKind::Resolver
    } else if has_suffix(".part.") {
        FunctionKind::Part
    } else if [".isra.", ".constprop.", ".specialized.", ".argprom"]
        .into_iter()
        .any(has_suffix)
    {
        FunctionKind::Clone
    } else {
        FunctionKind::Whole
    };
    let end = aliases
        .iter()
        .map(|alias| alias.range.end)
        .max()
        .unwrap_or(first.range.end);
    let exported = aliases.iter().any(|alias| alias.exported);
    Function {
        names,
        kind,
        body: first.range.start..end,
        weak: first.weak,
        cold: Vec::new(),
        exported,
    }
}

/// `f.isra.0` for `f.isra.0.cold`. Old compilers number the piece, and clang says `.split`.
fn owner_of_cold(symbol: &str) -> Option<&str> {
    let unnumbered = symbol.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    unnumbered
        .strip_suffix(".cold")
        .or_else(|| unnumbered.strip_suffix(".split"))
}

/// Hand-written assembly often leaves a symbol's size at zero.
fn size_from_unwind_tables(functions: &mut [Function], binary: &Elf) {
    let ranges = std::cell::LazyCell::new(|| binary.unwind_ranges());
    for function in functions
        .iter_mut()
        .filter(|function| function.body.is_empty())
    {
        if let Ok(index) = ranges.binary_search_by_key(&function.entry(), |range| range.start) {
            function.body = ranges[index].clone();
        }
    }
}

fn globals(data: &[Symbol]) -> Vec<Global> {
    let sized = data.iter().filter(|symbol| !symbol.range.is_empty());
    let mut globals: Vec<_> = sized
        .map(|symbol| Global {
            name: Name::from_symbol(symbol.name),
            range: symbol.range.clone(),
        })
        .collect();
    globals.dedup_by(|a, b| a.range == b.range && a.name.symbol() == b.name.symbol());
    globals
}

/// Every version of the function `name` in the dynamic symbol table.
pub(super) fn exports(binary: &Elf, name: &str) -> Vec<Export> {
    let file = binary.parsed();
    let versions = file
        .elf_section_table()
        .versions(LittleEndian, file.data())
        .ok()
        .flatten();
    let versions = versions.unwrap_or_default();
    file.dynamic_symbols()
        .filter(|symbol| !symbol.is_undefined() && symbol.name_bytes() == Ok(name.as_bytes()))
        .map(|symbol| {
            let index = versions.version_index(LittleEndian, symbol.index());

            Export {
                vaddr: symbol.address(),

                default: !index.is_hidden(),
                ifunc: symbol.elf_symbol().st_type() == elf::STT_GNU_IFUNC,
            }
        })
        .collect()
}
