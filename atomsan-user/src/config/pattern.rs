//! Globs over the names of functions and variables.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use wildmatch::WildMatch;

use super::Error;
use crate::symbols::{Module, Name, plain_spellings};

/// Words that a demangler writes although the mangled symbol does not contain them.
const IMPLIED_WORDS: &str = "std allocator basic_string basic_iostream basic_istream basic_ostream \
    operator new delete lambda closure unnamed type virtual override thunk offset vtable typeinfo guard \
    core shim reify bool char str f16 f32 f64 f128 i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize";

/// Stands for a `*` that is no wildcard.
const LITERAL_STAR: &str = "\0";

/// Where the user wrote something.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    Line(Arc<Path>, usize),
    Flag(&'static str),
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(file, line) => write!(formatter, "{}:{line}", file.display()),
            Self::Flag(flag) => formatter.write_str(flag),
        }
    }
}

/// What a pattern names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PatternKind {
    Function,
    Variable,
}

/// `*` stands for any text and `?` for one character.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    origin: Origin,
    kind: PatternKind,
    /// Compiled without spaces, since demanglers and people place them differently.
    glob: WildMatch,
    is_glob: bool,
    /// Text that every matching symbol contains, which spares demangling the others.
    required: String,
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.text, &self.origin, self.kind) == (&other.text, &other.origin, other.kind)
    }
}

impl Eq for Pattern {}

impl std::hash::Hash for Pattern {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

impl Pattern {
    pub fn new(text: &str, origin: Origin, kind: PatternKind) -> Result<Self, Error> {
        if text.trim().is_empty() {
            let problem = "the pattern is empty; give a name such as \"withdraw\" or \"bank::*\"";
            return Err(Error::Invalid {
                origin,
                problem: problem.into(),
            });
        }
        Ok(Self::compile(text.trim(), origin, kind))
    }

    fn compile(text: &str, origin: Origin, kind: PatternKind) -> Self {
        let glob = WildMatch::new(&with_literal_stars(&without_spaces(
            text.trim_start_matches("::"),
        )));
        Self {
            text: text.into(),
            origin,
            kind,
            glob,
            is_glob: has_wildcard(text),
            required: required_word(text).into(),
        }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    pub fn kind(&self) -> PatternKind {
        self.kind
    }

    /// Whether it has a wildcard. The `*` in `f(char*)` or `operator*` is taken as written.
    pub fn is_glob(&self) -> bool {
        self.is_glob
    }

    /// Text that every matching symbol contains. It may be empty.
    pub(super) fn required_word(&self) -> &str {
        &self.required
    }

    /// False if no symbol of `module` can match.
    pub(super) fn may_match_in(&self, module: &Module) -> bool {
        let whole = self
            .split_field()
            .filter(|_| self.kind == PatternKind::Variable);
        !(self.is_glob() && module.is_toolchain_library())
            && module.mentions(&whole.as_ref().map_or(self, |(whole, _)| whole).required)
    }

    /// For a name that is readable already, such as a trace's.
    pub fn matches_text(&self, name: &str) -> bool {
        self.matches(&Name::from_source(name))
    }

    pub fn matches(&self, name: &Name) -> bool {
        let symbol = name.symbol();
        if symbol == self.text {
            return true;
        }
        if !symbol.contains(&self.required) {
            return false;
        }
        let display = name.display();
        if !display.contains(['<', '(']) && self.fits(display) {
            return true;
        }
        // Arguments count only if the pattern has some: `*Account*` is not `vector<Account>::size`.
        let plain = plain_spellings(display);
        plain.iter().any(|spelling| self.fits(spelling))
            || self.text.contains(['<', '(']) && self.fits_in_detail(name, &plain[0])
    }

    fn fits_in_detail(&self, name: &Name, plain: &str) -> bool {
        let display = name.display();
        let named = display.replace("(anonymous namespace)::", "");
        let signature = name.signature().unwrap_or_default();
        // A C function has no signature, and `f()` is a natural way to write it.
        let parameters = signature.strip_prefix(display).unwrap_or("()");
        let unqualified = parameters.trim_end_matches(|c| c != ')');
        self.fits(&signature)
            || [display, &named, plain].iter().any(|path| {
                ["", parameters, unqualified]
                    .iter()
                    .any(|tail| self.fits(&format!("{path}{tail}")))
            })
    }

    fn fits(&self, spelling: &str) -> bool {
        self.glob
            .matches(&without_spaces(spelling).replace('*', LITERAL_STAR))
    }

    /// `account` and `.lock` for `account.lock`.
    pub(super) fn split_field(&self) -> Option<(Self, &str)> {
        let (variable, path) = self
            .text
            .split_at(self.text.find(['.', '[']).filter(|&at| at > 0)?);
        Some((
            Self::compile(variable, self.origin.clone(), self.kind),
            path,
        ))
    }
}

/// Protects the `*` of `operator*`, and that of a pointer type among the arguments.
fn with_literal_stars(pattern: &str) -> String {
    let mut protected = String::new();
    for piece in pattern.split_inclusive('*') {
        protected += piece.trim_end_matches('*');
        let in_arguments =
            protected.matches(['<', '(']).count() > protected.matches(['>', ')']).count();
        let after_type = protected.ends_with(|c: char| c.is_alphanumeric() || "_>\0".contains(c));
        let literal = in_arguments && after_type
            || protected.ends_with("operator")
            || protected.ends_with("operator->");
        if piece.ends_with('*') {
            protected += if literal { LITERAL_STAR } else { "*" };
        }
    }
    protected
}

fn has_wildcard(text: &str) -> bool {
    let plain = plain_spellings(text).swap_remove(0);
    with_literal_stars(&plain).contains(['*', '?'])
}

fn without_spaces(text: &str) -> String {
    text.replace(' ', "")
}

fn required_word(text: &str) -> &str {
    let path = text.split(['<', '(', ' ']).next().unwrap_or_default();
    let words = path.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let literal =
        words.filter(|word| !IMPLIED_WORDS.contains(word) && word.parse::<u64>().is_err());
    literal.max_by_key(|word| word.len()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, symbol: &str) -> bool {
        let pattern =
            Pattern::new(pattern, Origin::Flag("--atomic"), PatternKind::Function).unwrap();
        let names = [Name::from_symbol(symbol)];
        let index = super::super::index::Index::new(std::iter::repeat_n(&pattern, 100));
        let matches = pattern.matches(&names[0]);
        assert!(
            !matches || !index.candidates(&names).is_empty(),
            "the index hides {pattern}"
        );
        matches
    }

    const WITHDRAW: &str = "_ZN4bank7Account8withdrawEi";
    const PUT: &str = "_ZN3MapIiE3putEPKc";
    const LEGACY_TRAIT: &str =
        "_ZN43_$LT$bank..Account$u20$as$u20$bank..Pay$GT$3pay17h0123456789abcdefE";

    #[test]
    fn accepts_each_way_to_write_a_name() {
        for (pattern, symbol) in [
            ("withdraw", "withdraw.isra.0"),
            ("withdraw()", "withdraw"),
            ("log_*", "log_line"),
            ("bank::Account::*", WITHDRAW),
            ("::bank::Account::withdraw", WITHDRAW),
            ("*::withdra?", WITHDRAW),
            ("bank::Account::withdraw(int)", WITHDRAW),
            (WITHDRAW, WITHDRAW),
            ("bank::Account::size()", "_ZNK4bank7Account4sizeEv"),
            ("bank::Account::name", "_ZNK4bank7Account4nameB5cxx11Ev"),
            ("Map::put", PUT),
            ("Map<int>::put", PUT),
            ("Map<*>::put", PUT),
            ("Map::put(char const *)", PUT),
            ("helper", "_ZN12_GLOBAL__N_16helperEv"),
            ("Task::operator()", "_ZN4TaskclEv"),
            ("Task::operator*", "_ZN4TaskdeEv"),
            ("Task::operator?*", "_ZN4TaskclEv"),
            ("Task::~Task", "_ZN4TaskD2Ev"),
            ("bank::Account::pay", LEGACY_TRAIT),
            ("bank::Pay::*", LEGACY_TRAIT),
            ("<bank::Account as bank::Pay>::pay", LEGACY_TRAIT),
        ] {
            assert!(matches(pattern, symbol), "{pattern} should match {symbol}");
        }
    }

    #[test]
    fn rejects_other_names() {
        for (pattern, symbol) in [
            ("withdraw", "withdraw_all"),
            ("withdraw", WITHDRAW),
            ("bank::Account::withdraw(long)", WITHDRAW),
            ("Map<long>::put", PUT),
            ("Task::operator*", "_ZN4TaskclEv"),
            ("Map::put(char*)", PUT),
            ("*Account*", "_ZNSt6vectorI7AccountSaIS0_EE4sizeEv"),
        ] {
            assert!(
                !matches(pattern, symbol),
                "{pattern} should not match {symbol}"
            );
        }
    }
}
