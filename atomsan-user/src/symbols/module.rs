//! One executable or shared library. Everything costly is read on first use.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use object::{Object, ObjectSymbol};

use super::debug_file::Place;
use super::debuginfod::{self, Download};
use super::dwarf::{Dwarf, EntryId, Reader};
use super::elf::{Dependencies, Elf, Error, open_regular};
use super::layout::{self, FieldError, Type};
use super::objects::Analysis;
use super::table::{self, Export, Function, FunctionKind, Global, Table};
use super::{
    InlinedFunction, Marks, Name, calls, inlined, is_library_function, marks, mini_debug_info,
};
use crate::names::Frame;

/// A test runner starts thousands of programs, and each module holds a file open.
const CACHED_MODULES: usize = 64;

static CACHE: Mutex<Vec<Arc<Module>>> = Mutex::new(Vec::new());

const CACHED_FRAMES: usize = 4096;

/// Device, inode, size and modification time.
type Identity = (u64, u64, u64, i64, i64);

pub struct Module {
    path: PathBuf,
    root: Option<PathBuf>,
    file: File,
    identity: Identity,
    binary: Elf,
    debug: Option<Elf>,
    supplement: Option<Elf>,
    mini_debug_info: OnceLock<Option<Elf>>,
    table: OnceLock<Table>,
    /// For each name of each function, its index in the table and in the function. By symbol.
    by_symbol: OnceLock<Vec<(usize, usize)>>,
    dwarf: OnceLock<Option<Mutex<Dwarf>>>,
    /// By vaddr. Reports name the same few places over and over.
    frames: Mutex<HashMap<u64, Vec<Frame>>>,
    variables: OnceLock<HashMap<u64, EntryId>>,
    analysis: OnceLock<Mutex<Analysis>>,
    marks: OnceLock<Marks>,
    unwind_ranges: OnceLock<Vec<Range<u64>>>,
    instrumented: OnceLock<bool>,
}

impl std::fmt::Debug for Module {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.path.fmt(formatter)
    }
}

/// The file itself.
impl Module {
    pub fn open(path: &Path) -> Result<Arc<Self>, Error> {
        let unreadable = |cause| Error::Unreadable {
            path: path.into(),
            cause,
        };
        let file = open_regular(path).map_err(unreadable)?;
        Self::from_file(
            file,
            &path.canonicalize().unwrap_or_else(|_| path.into()),
            None,
        )
    }

    /// `path` is what the program calls the file, and `root` is where we find the program's `/`.
    /// Both serve to name the module and to find its debug file.
    pub fn from_file(file: File, path: &Path, root: Option<&Path>) -> Result<Arc<Self>, Error> {
        let stat = file.metadata().map_err(|cause| Error::Unreadable {
            path: path.into(),
            cause,
        })?;
        let identity = (
            stat.dev(),
            stat.ino(),
            stat.size(),
            stat.mtime(),
            stat.mtime_nsec(),
        );
        let mut cache = CACHE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = cache.iter().find(|module| module.identity == identity) {
            return Ok(known.clone());
        }
        if cache.len() >= CACHED_MODULES {
            cache.retain(|module| Arc::strong_count(module) > 1);
        }
        let module = Arc::new(Self::read(file, identity, Place { path, root })?);
        cache.push(module.clone());
        Ok(module)
    }

    fn read(file: File, identity: Identity, place: Place) -> Result<Self, Error> {
        let binary = Elf::map(&file, place.path)?;
        // Opened now, because the program's file system may be gone when a report needs them.
        let debug = if binary.has_dwarf() {
            None
        } else {
            place.debug_file(&binary)
        };
        let supplement = place.supplement(debug.as_ref().unwrap_or(&binary));
        Ok(Self {
            path: place.path.into(),
            root: place.root.map(PathBuf::from),
            file,
            identity,
            binary,
            debug,
            supplement,
            mini_debug_info: OnceLock::new(),
            table: OnceLock::new(),
            by_symbol: OnceLock::new(),
            dwarf: OnceLock::new(),
            frames: Mutex::default(),
            variables: OnceLock::new(),
            analysis: OnceLock::new(),
            marks: OnceLock::new(),
            unwind_ranges: OnceLock::new(),
            instrumented: OnceLock::new(),
        })
    }

    /// For people. To reach the file, which may be deleted or in a container, use [`Self::file`].
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn binary(&self) -> &Elf {
        &self.binary
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn file_name(&self) -> String {
        self.path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub fn file_offset(&self, vaddr: u64) -> Option<u64> {
        self.binary.file_offset(vaddr)
    }

    /// The bias of this module, given an executable mapping of it.
    pub fn bias(&self, mapping_start: u64, mapping_offset: u64) -> Option<u64> {
        Some(mapping_start.wrapping_sub(self.binary.code_mapping_vaddr(mapping_offset)?))
    }

    /// All the vaddrs that it occupies when loaded.
    pub fn extent(&self) -> Range<u64> {
        self.binary.extent()
    }

    /// The bytes from `vaddr` to the end of its segment.
    pub fn bytes_from(&self, vaddr: u64) -> Option<&[u8]> {
        self.binary.bytes_from(vaddr)
    }

    /// The vaddr and contents of a section, such as `.eh_frame`.
    pub fn section(&self, name: &str) -> Option<(u64, &[u8])> {
        self.binary.section(name)
    }

    pub fn dependencies(&self) -> Dependencies {
        self.binary.dependencies()
    }

    /// Whether it expects another module to define this symbol.
    pub fn imports(&self, symbol: &str) -> bool {
        self.binary.imports(symbol)
    }

    /// Each slot of the global offset table that the dynamic linker fills, with its symbol.
    pub fn import_slots(&self) -> Vec<(u64, &str)> {
        let file = self.binary.parsed();
        let symbols = file.elf_dynamic_symbol_table();
        let slots =
            file.dynamic_relocations()
                .into_iter()
                .flatten()
                .filter_map(|(slot, relocation)| {
                    let object::RelocationTarget::Symbol(index) = relocation.target() else {
                        return None;
                    };
                    let name = symbols
                        .symbol_name(object::LittleEndian, symbols.symbol(index).ok()?)
                        .ok()?;
                    Some((slot, std::str::from_utf8(name).ok()?))
                });
        slots.collect()
    }

    /// Each slot of the global offset table, with the vaddr in it unless that is another module's.
    pub(super) fn local_slots(&self) -> impl Iterator<Item = (u64, u64)> {
        let (start, table) = self.section(".got").unwrap_or_default();
        let values = table.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let relocations = self
            .binary
            .parsed()
            .dynamic_relocations()
            .into_iter()
            .flatten();
        let relocated = relocations.map(|(slot, relocation)| (slot, relocation.addend() as u64));
        let slots = (start..start.saturating_add(table.len() as u64))
            .step_by(8)
            .zip(values);
        let slots = slots.chain(relocated);
        slots.filter(move |&(slot, vaddr)| {
            vaddr != 0 && slot.wrapping_sub(start) < table.len() as u64
        })
    }

    /// Whether it was built with `-fsanitize=thread`, against whichever runtime.
    pub fn is_instrumented(&self) -> bool {
        *self.instrumented.get_or_init(|| {
            let file = self.binary.parsed();
            let mut symbols = file.dynamic_symbols().chain(file.symbols());
            symbols.any(|symbol| {
                symbol.name_bytes() == Ok(b"__tsan_init")
                    && !(symbol.is_weak() && symbol.is_undefined())
            })
        })
    }

    /// Whether it lies where the system's packages put their programs and libraries.
    pub fn is_installed(&self) -> bool {
        let path = self
            .path
            .strip_prefix("/usr")
            .or_else(|_| self.path.strip_prefix("/"));
        path.is_ok_and(|path| {
            ["bin", "sbin", "lib", "lib64"]
                .iter()
                .any(|top| path.starts_with(top))
        })
    }

    /// Whether it is the C or C++ library, the dynamic linker or a sanitizer's runtime.
    pub fn is_toolchain_library(&self) -> bool {
        const STEMS: &str = "libc libm libdl librt libpthread libgcc_s libstdc++ libc++ libc++abi \
            libatomic libunwind libtsan libatomsan_rt ld";
        let name = self.file_name();
        let stem = name.split(['.', '-']).next().unwrap_or_default();
        name.contains(".so") && STEMS.split(' ').any(|known| known == stem)
    }
}

/// Its symbols.
impl Module {
    fn table(&self) -> &Table {
        self.table
            .get_or_init(|| self.scan(|| Table::read(&self.binary, self.symbol_file())))
    }

    /// The file that has the symbols which were stripped from this one.
    fn symbol_file(&self) -> Option<&Elf> {
        let embedded = || mini_debug_info::read(&self.binary);
        (self.debug.as_ref()).or_else(|| self.mini_debug_info.get_or_init(embedded).as_ref())
    }

    /// Runs something that reads a large part of the files once, and lets go of those pages.
    fn scan<T>(&self, read: impl FnOnce() -> T) -> T {
        let found = read();
        let files = [&self.debug, &self.supplement].into_iter().flatten();
        files.chain([&self.binary]).for_each(Elf::release_pages);
        found
    }

    /// Whether it has its whole symbol table. MiniDebugInfo, which has no variables, does not count.
    pub fn has_symbols(&self) -> bool {
        self.debug.is_some() || self.binary.parsed().symbol_table().is_some()
    }

    /// Whether any symbol has this text in it. Far quicker than reading them.
    pub fn mentions(&self, text: &str) -> bool {
        // Of a toolchain library, only what it exports is of interest.
        let private =
            (!self.is_toolchain_library()).then(|| [Some(&self.binary), self.symbol_file()]);
        let mut tables = (private.into_iter().flatten().flatten())
            .map(|file| file.section(".strtab"))
            .chain([self.section(".dynstr")])
            .flatten();
        tables.any(|(_, strings)| memchr::memmem::find(strings, text.as_bytes()).is_some())
    }

    /// By address.
    pub fn functions(&self) -> &[Function] {
        &self.table().functions
    }

    /// The function that `vaddr` is in, or in a cold piece of.
    pub fn function_at(&self, vaddr: u64) -> Option<&Function> {
        self.table().function_at(vaddr)
    }

    /// The bounds of the code around `vaddr` by `.eh_frame`, for functions that have no symbol.
    pub fn unwind_range(&self, vaddr: u64) -> Option<Range<u64>> {
        let ranges = self
            .unwind_ranges
            .get_or_init(|| self.binary.unwind_ranges());
        let before = &ranges[..ranges.partition_point(|range| range.start <= vaddr)];
        before
            .last()
            .filter(|range| range.contains(&vaddr))
            .cloned()
    }

    /// Whether other modules can call a function of this symbol here.
    pub fn exports(&self, symbol: &str) -> bool {
        !table::exports(&self.binary, symbol).is_empty()
    }

    /// Every version of the function with this symbol: those exported, or else the private ones.
    pub fn lookup(&self, symbol: &str) -> Vec<Export> {
        let exported = table::exports(&self.binary, symbol);
        if !exported.is_empty() {
            return exported;
        }
        let functions = self.functions();
        let symbol_of =
            |&(function, name): &(usize, usize)| functions[function].names[name].symbol();
        let index = self.by_symbol.get_or_init(|| {
            let names = |function: usize| {
                (0..functions[function].names.len()).map(move |name| (function, name))
            };
            let mut index: Vec<_> = (0..functions.len()).flat_map(names).collect();
            index.sort_by_key(symbol_of);
            index.dedup_by_key(|it| (it.0, symbol_of(it)));
            index
        });
        let named = index[index.partition_point(|it| symbol_of(it) < symbol)..]
            .iter()
            .take_while(|it| symbol_of(it) == symbol)
            .map(|&(function, _)| &functions[function])
            .filter(|it| matches!(it.kind, FunctionKind::Whole | FunctionKind::Resolver));
        let export = |function: &Function| Export {
            vaddr: function.entry(),
            default: true,
            ifunc: function.kind == FunctionKind::Resolver,
        };
        named.map(export).collect()
    }

    /// By address.
    pub fn globals(&self) -> &[Global] {
        &self.table().globals
    }

    pub(super) fn global_at(&self, vaddr: u64) -> Option<&Global> {
        self.table().global_at(vaddr)
    }

    pub(super) fn analyse<T>(&self, work: impl FnOnce(&mut Analysis) -> T) -> T {
        let analysis = self
            .analysis
            .get_or_init(|| Mutex::new(Analysis::new(self)));
        work(&mut analysis.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// The vaddr after each call or tail call to one of `symbols`, in order.
    pub fn calls_to(&self, symbols: &[&str]) -> Vec<u64> {
        self.scan(|| calls::find(self, &self.binary, symbols))
    }

    pub fn marks(&self) -> &Marks {
        self.marks
            .get_or_init(|| self.scan(|| marks::find(self, &self.binary)))
    }
}

/// Its debug information.
impl Module {
    pub fn has_debug_info(&self) -> bool {
        self.debug.as_ref().unwrap_or(&self.binary).has_dwarf()
    }

    /// Asks debuginfod for the debug information that is missing, which may take long. Returns the
    /// module that opening this file gives from now on. `self` stays as it is.
    pub fn fetch_debug_file(self: &Arc<Self>, tell: &dyn Fn(Download)) -> Arc<Self> {
        let name = self.file_name();
        let id = self.binary.build_id().filter(|_| !self.has_debug_info());
        let fetched = id.and_then(|id| debuginfod::fetch(id, &name, tell));
        let debug = fetched.as_ref().or(self.debug.as_ref());
        let link = debug.unwrap_or(&self.binary).parsed().gnu_debugaltlink();
        let link = link.ok().flatten().filter(|_| self.supplement.is_none());
        let shared = format!("{name} (the part that its package shares)");
        let supplement = link.and_then(|(_, id)| debuginfod::fetch(id, &shared, tell));
        if fetched.is_none() && supplement.is_none() {
            return self.clone();
        }
        let mut cache = CACHE.lock().unwrap_or_else(PoisonError::into_inner);
        cache.retain(|module| module.identity != self.identity);
        drop(cache);
        let reopen = |file| Self::from_file(file, &self.path, self.root.as_deref()).ok();
        (self.file.try_clone().ok().and_then(reopen)).unwrap_or_else(|| self.clone())
    }

    pub(super) fn with_dwarf<T>(&self, read: impl FnOnce(&Dwarf) -> T) -> Option<T> {
        let dwarf = self.dwarf.get_or_init(|| {
            let file = Some(self.debug.as_ref().unwrap_or(&self.binary)).filter(|f| f.has_dwarf());
            Dwarf::load(file?, self.supplement.as_ref()).map(Mutex::new)
        });
        Some(read(
            &dwarf
                .as_ref()?
                .lock()
                .unwrap_or_else(PoisonError::into_inner),
        ))
    }

    /// Symbols name the toolchain's code and data well enough. Nearly every stack ends in libc,
    /// whose compressed debug file takes tens of megabytes to read.
    fn in_detail<T>(&self, read: impl FnOnce() -> Option<T>) -> Option<T> {
        (!self.is_toolchain_library()).then(read)?
    }

    pub(super) fn with_locations<T>(
        &self,
        read: impl FnOnce(&Dwarf, &gimli::LocationLists<Reader>) -> Option<T>,
    ) -> Option<T> {
        let file = self.debug.as_ref().unwrap_or(&self.binary);
        self.in_detail(|| self.with_dwarf(|dwarf| read(dwarf, dwarf.locations(file))))?
    }

    pub(super) fn type_of<'a>(&self, dwarf: &'a Dwarf, global: &Global) -> Option<Type<'a>> {
        let variables = self
            .variables
            .get_or_init(|| self.scan(|| layout::index_variables(dwarf)));
        Type::of_variable(dwarf, *variables.get(&global.range.start)?)
    }

    fn with_type<T>(&self, global: &Global, read: impl FnOnce(Type) -> T) -> Option<T> {
        self.with_dwarf(|dwarf| self.type_of(dwarf, global).map(read))?
    }

    /// Whether [`Self::inlined_functions`] covers the source file of the code at `vaddr`.
    pub fn shows_inlining_at(&self, vaddr: u64) -> bool {
        self.with_dwarf(|dwarf| dwarf.describes(vaddr)) == Some(true)
    }

    /// Reads through all the debug information, each time.
    pub fn inlined_functions(&self, wanted: impl Fn(&Name) -> bool) -> Vec<InlinedFunction> {
        self.with_dwarf(|dwarf| self.scan(|| inlined::find(dwarf, &self.binary, wanted)))
            .unwrap_or_default()
    }

    /// The frames of the instruction at `vaddr`, innermost first. Never empty.
    pub fn frames(&self, vaddr: u64) -> Vec<Frame> {
        let cache = || self.frames.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = cache().get(&vaddr) {
            return known.clone();
        }
        let (frames, mut cache) = (self.read_frames(vaddr), cache());
        if cache.len() >= CACHED_FRAMES {
            cache.clear();
        }
        cache.insert(vaddr, frames.clone());
        frames
    }

    fn read_frames(&self, vaddr: u64) -> Vec<Frame> {
        let mut frames = self
            .in_detail(|| self.with_dwarf(|dwarf| dwarf.frames(vaddr)))
            .unwrap_or_default();
        let mut outermost = frames.pop().unwrap_or_default();
        if let Some(function) = self.function_at(vaddr) {
            outermost.function = Some(function.name().into());
        }
        frames.push(outermost);
        for frame in frames.iter_mut().filter(|frame| frame.line.is_none()) {
            frame.address = Some(self.offset_name(vaddr));
        }
        frames
    }

    /// A number for each of [`Self::frames`] that tells it from other inlined copies of its function.
    pub fn inlined_copies(&self, vaddr: u64) -> Vec<u64> {
        self.in_detail(|| self.with_dwarf(|dwarf| dwarf.inlined_copies(vaddr)))
            .unwrap_or_default()
    }

    /// The user's innermost function at `vaddr`, or else the module and offset.
    pub fn enclosing_name(&self, vaddr: u64) -> String {
        let mut names = self
            .frames(vaddr)
            .into_iter()
            .filter_map(|frame| frame.function);
        names
            .find(|name| !is_library_function(name))
            .unwrap_or_else(|| self.offset_name(vaddr))
    }

    /// `libfoo.so+0x1a2b`, as `addr2line` takes it.
    pub fn offset_name(&self, vaddr: u64) -> String {
        format!("{}+{vaddr:#x}", self.file_name())
    }

    /// The vaddrs of a part of a global. `path` is like `.slots[2].key`.
    pub fn field(&self, global: &Global, path: &str) -> Result<Range<u64>, FieldError> {
        let bytes = self.with_type(global, |type_| type_.select(path));
        Ok(layout::shifted(
            bytes.ok_or(FieldError::NoDebugInfo)??,
            global.range.start,
        ))
    }

    /// The vaddrs of the data, if `vaddrs` are those of a Rust `Mutex` or `RwLock`.
    pub fn protected_data(&self, vaddrs: &Range<u64>) -> Option<Range<u64>> {
        let global = self.global_at(vaddrs.start)?;
        let start = global.range.start;
        let bytes = vaddrs.start - start..vaddrs.end - start;
        let data = self.in_detail(|| self.with_type(global, |type_| type_.protected(&bytes)))??;
        Some(layout::shifted(data, start))
    }

    /// `account.lock`, or `account+0x8` without debug information.
    pub fn object_name(&self, vaddr: u64) -> Option<String> {
        let global = self.global_at(vaddr)?;
        let offset = vaddr - global.range.start;
        let described = self.in_detail(|| self.with_type(global, |type_| type_.describe(offset)));
        let name = global.name.display();
        Some(match described.unwrap_or((String::new(), offset)) {
            (path, 0) => format!("{name}{path}"),
            (path, offset) => format!("{name}{path}+{offset:#x}"),
        })
    }
}
