//! From a linker's symbol to the name that the programmer wrote.

use std::sync::OnceLock;

use cpp_demangle::DemangleOptions;

use super::spelling;

/// A symbol, demangled on first use.
#[derive(Clone, Debug)]
pub struct Name {
    symbol: Box<str>,
    display: OnceLock<Box<str>>,
}

impl Name {
    /// Drops what compilers append to a symbol, such as `.isra.0`.
    pub fn from_symbol(symbol: &str) -> Self {
        Self {
            symbol: without_suffixes(symbol).into(),
            display: OnceLock::new(),
        }
    }

    /// A name that is readable already.
    pub fn from_source(name: &str) -> Self {
        Self {
            symbol: name.into(),
            display: OnceLock::from(Box::from(name)),
        }
    }

    pub fn symbol(&self) -> &str {
        &self.symbol
    }

    /// With template arguments, but without parameters, return type, ABI tags or hash.
    pub fn display(&self) -> &str {
        self.display.get_or_init(|| {
            let options = DemangleOptions::new().no_params().no_return_type();
            // The demangler keeps the qualifier of a lambda even without its parameters.
            let cpp = || Some(self.cpp(&options)?.trim_end_matches(" const").into());
            let demangled = self.rust().or_else(cpp);
            demangled.map_or_else(|| self.symbol.clone(), String::into_boxed_str)
        })
    }

    /// The name with its parameter list, which tells C++ overloads apart.
    pub fn signature(&self) -> Option<String> {
        self.cpp(&DemangleOptions::new().no_return_type())
            .filter(|_| self.rust().is_none())
    }

    fn rust(&self) -> Option<String> {
        if !self.symbol.starts_with("_R") && !has_rust_hash(&self.symbol) {
            return None;
        }
        let demangled = rustc_demangle::try_demangle(&self.symbol).ok()?;
        Some(spelling::without_inherent_brackets(
            &spelling::without_turbofish(&format!("{demangled:#}")),
        ))
    }

    fn cpp(&self, options: &DemangleOptions) -> Option<String> {
        // The demangler also accepts bare types, and would turn the C function `f` into `float`.
        if !self.symbol.starts_with("_Z") {
            return None;
        }
        let parsed = cpp_demangle::Symbol::new(self.symbol.as_bytes()).ok()?;
        Some(spelling::without_abi_tags(
            &parsed.demangle_with_options(options).ok()?,
        ))
    }
}

/// Legacy Rust symbols are C++ symbols whose last component is `h` and sixteen digits.
fn has_rust_hash(symbol: &str) -> bool {
    let tail = symbol.as_bytes().last_chunk::<20>();
    tail.is_some_and(|tail| {
        tail.starts_with(b"17h")
            && tail[19] == b'E'
            && tail[3..19].iter().all(u8::is_ascii_hexdigit)
    })
}

fn without_suffixes(symbol: &str) -> &str {
    const SUFFIXES: &str = "cold split part isra constprop lto_priv localalias llvm __uniq \
        specialized argprom argelim";
    let mut rest = symbol;
    while let Some((stem, suffix)) = rest.rsplit_once('.')
        && !stem.is_empty()
        && (suffix.bytes().all(|byte| byte.is_ascii_digit())
            || SUFFIXES.split(' ').any(|known| known == suffix))
    {
        rest = stem;
    }
    rest
}

/// Whether a demangled name belongs to the C, C++ or Rust standard library and not to its user.
pub fn is_library_function(name: &str) -> bool {
    const PREFIXES: &str = "std:: core:: alloc:: test:: hashbrown:: panic_unwind:: __rust \
        __gnu_cxx:: __gnu_debug:: __cxxabiv1:: __cxa_ __gthread_ __libcpp_ __pthread_ ___pthread_ \
        __GI_ __libc_ __tsan_ __atomsan_ _Unwind_ pthread_ atomsan::Scope:: atomsan_rt:: \
        atomsan_engine:: atomsan_common:: dlmalloc:: smallvec::";
    const NAMES: &str = "_start start_thread clone clone3 __clone __clone3 \
        execute_native_thread_routine rust_eh_personality";
    // Linked into every Rust program, for the standard library's backtraces.
    const DEPENDENCIES: &str = "addr2line:: adler:: adler2:: gimli:: miniz_oxide:: object::read:: \
        memchr::arch:: rustc_demangle:: std_detect::";
    // In `<<A as B>::f::Local as Drop>::drop`, the type belongs to whoever wrote `f`.
    if name.starts_with("<<") {
        return is_library_function(&name[name.len() - name.trim_start_matches('<').len() - 1..]);
    }
    let has_prefix = |path: &str| {
        let mut prefixes = PREFIXES.split(' ').chain(DEPENDENCIES.split(' '));
        prefixes.any(|prefix| path.starts_with(prefix))
    };
    // `core::str::<impl str>::parse` says where it was written.
    if name.contains("::<impl ") && has_prefix(name) {
        return true;
    }
    // A method is the user's if either its type or its trait is.
    spelling::plain_spellings(name)
        .iter()
        .filter(|path| *path == name || !on_bare_type(path, name))
        .all(|path| has_prefix(path) || NAMES.split(' ').any(|known| known == path))
}

/// `<usize as Trait>::f` and `<T as Trait>::f` have a type that is nobody's, so the trait decides.
fn on_bare_type(path: &str, name: &str) -> bool {
    let owner = path.split_once("::").map_or("", |(owner, _)| owner);
    let in_trait = name.contains(" as ") || name.contains(" for ");
    // The `str` in `core::str::` is no crate.
    let starts_path = |(at, _)| !name[..at].ends_with(':');
    let is_crate = owner.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.match_indices(&format!("{owner}::")).any(starts_path);
    in_trait && !is_crate
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn demangles_each_language() {
        for (symbol, display) in [
            ("f", "f"),
            ("withdraw.part.0.isra.0.cold", "withdraw"),
            ("main.counter", "main.counter"),
            (
                "_ZN4bank7Account8withdrawEi.constprop.0",
                "bank::Account::withdraw",
            ),
            ("_ZNK4bank7Account4nameB5cxx11Ev", "bank::Account::name"),
            ("_Z3addIiET_S0_S0_", "add<int>"),
            ("_ZZ4mainENKUlvE_clEv", "main::{lambda()#1}::operator()"),
            ("_ZN4bank5totalE", "bank::total"),
            (
                "_ZN4bank7Account8withdraw17h0123456789abcdefE.llvm.77",
                "bank::Account::withdraw",
            ),
            (
                "_RNvMCs1234_4bankNtB2_7Account8withdraw",
                "bank::Account::withdraw",
            ),
        ] {
            assert_eq!(Name::from_symbol(symbol).display(), display);
        }
    }

    #[test]
    fn tells_the_library_from_its_user() {
        for name in [
            "std::mutex::lock",
            "std::vector<bank::Account>::size",
            "__gthread_mutex_lock",
            "<alloc::sync::Arc<T> as core::ops::drop::Drop>::drop",
            "<usize as core::iter::range::Step>::forward",
            "core::ptr::mut_ptr::<impl *mut T>::add",
            "<() as core::fmt::Debug>::fmt",
            "<&str as core::str::pattern::Pattern>::is_suffix_of",
            "<<std::io::BufWriter<_>>::flush_buf::BufGuard as core::ops::drop::Drop>::drop",
            "<gimli::common::DebugInfoOffset as core::cmp::PartialOrd>::lt",
        ] {
            assert!(is_library_function(name), "{name}");
        }
        for name in [
            "withdraw",
            "stdio::f",
            "<[u8] as bank::Sell>::sell",
            "bank::<impl core::fmt::Debug for bank::Account>::fmt",
            "object::destroy",
            "<<bank::Account>::pay::Guard as core::ops::drop::Drop>::drop",
            "<bank::Account as core::ops::drop::Drop>::drop",
        ] {
            assert!(!is_library_function(name), "{name}");
        }
    }
}
