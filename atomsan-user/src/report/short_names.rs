//! Names as a headline shows them. The stacks keep the whole of each.

use super::finding::Site;
use crate::symbols::plain_spellings;

/// Template arguments that are no longer than this tell instances apart, and cost little.
const MAX_ARGUMENTS: usize = 12;
/// A call of a function with one of these in its path is plainer as the event itself.
const THIN_WRAPPERS: [&str; 8] = [
    "atomic", "mutex", "_lock", "rwlock", "guard", "thread", "drop", "ptr::",
];

/// `Store<…>::touch` for `Store<std::string, std::map<…>>::touch`.
pub fn elided(name: &str) -> String {
    let (mut short, mut rest) = (String::new(), name);
    while let Some(open) = rest.find('<') {
        short += &rest[..=open];
        rest = &rest[open + 1..];
        // Neither an operator nor Rust's `<Type as Trait>::f` has arguments here.
        let before = &short[..short.len() - 1];
        let has_arguments = before.ends_with(|c: char| c.is_alphanumeric() || "_:)}".contains(c))
            && !before.ends_with("operator")
            && !rest.starts_with("impl ");
        if let Some(close) =
            closing_bracket(rest).filter(|close| has_arguments && *close > MAX_ARGUMENTS)
        {
            short.push('…');
            rest = &rest[close..];
        }
    }
    short + rest
}

/// Where the angle bracket that opened just before `text` is closed.
fn closing_bracket(text: &str) -> Option<usize> {
    let mut depth = 1;
    text.char_indices().find_map(|(at, c)| {
        match c {
            '<' => depth += 1,
            '>' if !text[..at].ends_with('-') => depth -= 1,
            _ => {}
        }
        (depth == 0).then_some(at)
    })
}

/// `map::insert`, if the event happened inside the user's call of that library function.
pub fn library_call(site: &Site) -> Option<String> {
    let inside = &site.stack[..site.stack.len() - site.own_stack().len()];
    let path = plain_spellings(inside.last()?.function.as_deref()?)
        .into_iter()
        .next()?;
    let mut parts = path.rsplit("::").filter(|part| !part.is_empty());
    let (method, owner) = (parts.next()?, parts.next()?);
    let lower = path.to_ascii_lowercase();
    let is_thin = THIN_WRAPPERS.iter().any(|word| lower.contains(word));
    (!is_thin).then(|| format!("{owner}::{method}"))
}

/// The object's name up to the library's private members: `users` for `users._M_t._M_impl`.
pub fn public_part(object: &str) -> &str {
    object.split("._").next().unwrap_or(object)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_arguments_are_elided_and_nothing_else() {
        for (name, short) in [
            (
                "Store<std::map<int, long>, fn() -> u8>::get<int>",
                "Store<…>::get<int>",
            ),
            (
                "<cache::Cache<alloc::string::String> as Drop>::drop",
                "<cache::Cache<…> as Drop>::drop",
            ),
            ("cache::get::<alloc::string::String>", "cache::get::<…>"),
            (
                "m::<impl Display for Thing>::fmt",
                "m::<impl Display for Thing>::fmt",
            ),
            ("Log::operator<<", "Log::operator<<"),
            (
                "never<closed and long enough",
                "never<closed and long enough",
            ),
        ] {
            assert_eq!(elided(name), short);
        }
    }
}
