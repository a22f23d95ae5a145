//! The ways a programmer might write a demangled name.

const ANONYMOUS: &str = "(anonymous namespace)::";

/// The name as plain paths: no template arguments and no anonymous namespaces.
///
/// A Rust trait method has two, one through its type and one through its trait.
pub fn plain_spellings(name: &str) -> Vec<String> {
    let name = name.replace(ANONYMOUS, "");
    let Some((owners, method)) = rust_owners(&name) else {
        return vec![without_brackets(&name)];
    };
    let method = without_brackets(method);
    owners
        .iter()
        .map(|owner| without_brackets(bare_type(owner)) + &method)
        .collect()
}

/// Splits `<Type as Trait>::method` and `module::<impl Trait for Type>::method`.
fn rust_owners(name: &str) -> Option<(Vec<&str>, &str)> {
    let open = if name.starts_with('<') {
        0
    } else {
        name.find("<impl ")?
    };
    if name[..open].contains('<') {
        return None;
    }
    let close = open + closing_bracket(&name[open..])?;
    let inside = name[open + 1..close].trim_start_matches("impl ");
    let owners = match (
        split_outside_brackets(inside, " as "),
        split_outside_brackets(inside, " for "),
    ) {
        (Some((type_, trait_)), _) | (_, Some((trait_, type_))) => vec![type_, trait_],
        _ => vec![inside],
    };
    Some((owners, &name[close + 1..]))
}

fn bare_type(name: &str) -> &str {
    name.trim_start_matches('&')
        .trim_start_matches("mut ")
        .trim_start_matches("dyn ")
}

fn split_outside_brackets<'a>(text: &'a str, separator: &str) -> Option<(&'a str, &'a str)> {
    let (at, _) = text
        .match_indices(separator)
        .find(|&(at, _)| depth(&text[..at]) == 0)?;
    Some((&text[..at], &text[at + separator.len()..]))
}

fn depth(text: &str) -> isize {
    brackets(text).map(|(_, step)| step).sum()
}

/// Each angle bracket or parenthesis with its effect on the depth.
fn brackets(text: &str) -> impl Iterator<Item = (usize, isize)> {
    text.bytes()
        .enumerate()
        .filter_map(|(at, byte)| match byte {
            b'<' | b'(' => Some((at, 1)),
            b'>' if text[..at].ends_with('-') => None,
            b'>' | b')' => Some((at, -1)),
            _ => None,
        })
}

/// Where the bracket that opens `text` is closed.
fn closing_bracket(text: &str) -> Option<usize> {
    let mut depth = 0;
    brackets(text).find_map(|(at, step)| {
        depth += step;
        (depth == 0).then_some(at)
    })
}

/// Drops template arguments and parameter lists, but not the brackets in `operator<<`.
fn without_brackets(name: &str) -> String {
    const OPERATORS: [&str; 6] = ["()", "<=>", "<<=", "<<", "<=", "<"];
    let mut plain = String::new();
    let mut rest = name;
    while let Some(open) = rest.find(['<', '(']) {
        plain.push_str(&rest[..open]);
        rest = &rest[open..];
        let operator = OPERATORS
            .iter()
            .find(|operator| rest.starts_with(**operator));
        if let Some(operator) = operator.filter(|_| plain.ends_with("operator")) {
            plain.push_str(operator);
            rest = rest[operator.len()..].trim_start();
        } else if let Some(close) = closing_bracket(rest) {
            // Rust writes `f::<T>`.
            plain.truncate(plain.trim_end_matches("::").len());
            rest = rest[close + 1..].trim_start_matches(" const");
        } else {
            break;
        }
    }
    plain + rest
}

/// `<bank::Account>::withdraw`, as Rust's v0 symbols have it, becomes `bank::Account::withdraw`.
pub(super) fn without_inherent_brackets(name: &str) -> String {
    match rust_owners(name) {
        Some((owners, method)) if name.starts_with('<') && owners.len() == 1 => {
            // A primitive's methods are the standard library's.
            let library = if owners[0].contains("::") && owners[0].starts_with(char::is_alphabetic)
            {
                ""
            } else {
                "core::"
            };
            format!("{library}{}{method}", owners[0])
        }
        _ => name.to_owned(),
    }
}

/// Drops the `::<T>` of Rust's v0 symbols, which closure types make unreadable.
pub(super) fn without_turbofish(mut name: &str) -> String {
    let mut short = String::new();
    while let Some(open) = name.find("::<").map(|at| at + 2)
        && let Some(close) = closing_bracket(&name[open..])
    {
        let (head, rest) = name.split_at(open + close + 1);
        short += if head[open..].starts_with("<impl ") {
            head
        } else {
            &head[..open - 2]
        };
        name = rest;
    }
    short + name
}

pub(super) fn without_abi_tags(name: &str) -> String {
    let mut parts = name.split("[abi:");
    let first = parts.next().unwrap_or_default();
    let after_tags = parts.map(|part| part.split_once(']').map_or(part, |(_, after)| after));
    std::iter::once(first).chain(after_tags).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shortens_rust_names_but_keeps_impl_blocks() {
        assert_eq!(
            without_turbofish("a::f::<fn() -> b::G::<u8>>::{closure#0}"),
            "a::f::{closure#0}"
        );
        assert_eq!(
            without_turbofish("a::<impl b::T>::f::<u8>"),
            "a::<impl b::T>::f"
        );
    }

    #[test]
    fn spells_names_plainly() {
        let cases: &[(&str, &[&str])] = &[
            (
                "ns::Map<int, std::pair<a, b> >::put<char>",
                &["ns::Map::put"],
            ),
            ("ns::(anonymous namespace)::f", &["ns::f"]),
            ("Log::operator<< <int>", &["Log::operator<<"]),
            ("Task<void (*)(int)>::operator()", &["Task::operator()"]),
            ("Ptr<int>::operator->", &["Ptr::operator->"]),
            ("f(int)::count", &["f::count"]),
            ("bank::run::<fn() -> u8>", &["bank::run"]),
            (
                "<bank::A<T> as bank::Pay<U>>::pay",
                &["bank::A::pay", "bank::Pay::pay"],
            ),
            (
                "x::<impl bank::Pay for &bank::A>::pay",
                &["bank::A::pay", "bank::Pay::pay"],
            ),
            ("x::<impl bank::A>::pay", &["bank::A::pay"]),
            ("unclosed<", &["unclosed<"]),
        ];
        for (name, plain) in cases {
            assert_eq!(plain_spellings(name), *plain, "{name}");
        }
    }
}
