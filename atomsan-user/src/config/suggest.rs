//! Near matches for a name that is not there.

use std::cmp::Reverse;

use hashbrown::HashSet;

use super::{Error, Pattern};
use crate::symbols::plain_spellings;

const SHOWN: usize = 5;
/// Edit distance is slow, so it judges only this many candidates, cut to this many characters.
const SHORTLIST: usize = 256;
const MAX_CHARACTERS: usize = 160;
/// This many unmatched patterns get suggestions, and this many more are listed.
const PATTERNS_EXPLAINED: usize = 5;
const PATTERNS_LISTED: usize = 20;
const LEAST_SIMILARITY: f64 = 0.55;

/// The candidates that the user may have meant by `wanted`, likeliest first.
pub(super) fn near_matches<'a>(
    wanted: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Vec<String> {
    let plain = |name| shortened(&plain_spellings(name)[0]);
    let wanted = shortened(&plain_spellings(&shortened(wanted))[0]).to_lowercase();
    let mut scored: Vec<(f64, String)> = shortlist(&wanted, candidates.into_iter().map(plain))
        .map(|candidate| (similarity(&wanted, &candidate.to_lowercase()), candidate))
        .filter(|(score, _)| *score >= LEAST_SIMILARITY)
        .collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    scored
        .into_iter()
        .take(SHOWN)
        .map(|(_, candidate)| candidate)
        .collect()
}

/// The candidates that have the most pairs of adjacent letters in common with `wanted`.
fn shortlist(
    wanted: &str,
    candidates: impl Iterator<Item = String>,
) -> impl Iterator<Item = String> {
    let pairs = |name: &str| -> Vec<[u8; 2]> {
        let padded = format!(":{}:", name.to_lowercase()).into_bytes();
        padded.windows(2).map(|pair| [pair[0], pair[1]]).collect()
    };
    let wanted: HashSet<_> = pairs(wanted).into_iter().collect();
    let rank = |candidate: String| {
        let mut shared = pairs(&candidate);
        shared.retain(|pair| wanted.contains(pair));
        shared.sort_unstable();
        shared.dedup();
        (Reverse(shared.len()), candidate.len(), candidate)
    };
    let mut ranked: Vec<_> = candidates.map(rank).collect();
    ranked.sort_unstable();
    ranked.dedup();
    ranked.into_iter().take(SHORTLIST).map(|(.., name)| name)
}

fn shortened(name: &str) -> String {
    match name.char_indices().nth(MAX_CHARACTERS) {
        Some((end, _)) => format!("{}...", &name[..end]),
        None => name.into(),
    }
}

fn similarity(wanted: &str, candidate: &str) -> f64 {
    fn last(path: &str) -> &str {
        path.rsplit("::").next().unwrap_or(path)
    }
    let stem = wanted.trim_matches(['*', '?', ':']);
    // What a final `*` would have covered is no difference.
    let compared: String = match wanted.ends_with('*') {
        true => candidate.chars().take(stem.chars().count()).collect(),
        false => candidate.into(),
    };
    let contained = if stem.len() >= 3 && candidate.contains(stem) {
        0.7
    } else {
        0.0
    };
    let whole = strsim::normalized_damerau_levenshtein(stem, &compared);
    let unqualified = 0.9 * strsim::normalized_damerau_levenshtein(last(stem), last(candidate));
    whole.max(unqualified).max(contained)
}

/// Says that `pattern` matches no `what` (such as "function in bank"), and what is near it.
pub fn no_match<'a>(
    pattern: &Pattern,
    what: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> String {
    let (origin, shown) = (pattern.origin(), shortened(pattern.text()));
    let mut text = format!("{origin}: `{shown}` matches no {what}");
    let near = near_matches(pattern.text(), candidates);
    if !near.is_empty() {
        text += &format!("\n  did you mean: {}", near.join(", "));
    }
    text
}

/// Fails if there are `unmatched` patterns. Only the first few are given to `explain`, so that
/// thousands take neither minutes nor pages.
pub fn refuse_unmatched(
    unmatched: &[&Pattern],
    explain: impl Fn(&Pattern) -> String,
) -> Result<(), Error> {
    let (first, rest) = unmatched.split_at(unmatched.len().min(PATTERNS_EXPLAINED));
    let mut paragraphs: Vec<_> = first.iter().map(|pattern| explain(pattern)).collect();
    if !rest.is_empty() {
        let listed = rest.iter().take(PATTERNS_LISTED);
        let mut names: Vec<_> = listed
            .map(|it| format!("`{}`", shortened(it.text())))
            .collect();
        if rest.len() > PATTERNS_LISTED {
            names.push(format!("and {} more", rest.len() - PATTERNS_LISTED));
        }
        paragraphs.push(format!("these match nothing either: {}", names.join(", ")));
    }
    match paragraphs.is_empty() {
        true => Ok(()),
        false => Err(Error::Unmatched(paragraphs)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suggests_typos_and_missing_namespaces() {
        let names = [
            "main",
            "withdraw",
            "bank::Account<int>::deposit",
            "log_line",
        ];
        assert_eq!(near_matches("withdarw", names), ["withdraw"]);
        assert_eq!(near_matches("deposit", names), ["bank::Account::deposit"]);
        assert_eq!(
            near_matches("bank::Acount::*", names),
            ["bank::Account::deposit"]
        );
        assert_eq!(near_matches("zzz", names), [""; 0]);
    }

    #[test]
    fn finds_a_typo_among_thousands_of_names() {
        let mut names: Vec<_> = (0..3000).map(|n| format!("draw_with_{n}")).collect();
        names.extend(["withdraw".into(), "main".into(), "x".repeat(100_000)]);
        let near = |wanted| near_matches(wanted, names.iter().map(String::as_str));
        assert_eq!(near("withdarw")[0], "withdraw");
        assert_eq!(near("mian"), ["main"]);
        assert!(near(&names[3002])[0].len() < 200);
    }

    #[test]
    fn explains_only_the_first_of_many_patterns() {
        let texts: Vec<_> = (0..1000).map(|n| format!("f{n}")).collect();
        let config = crate::config::Config::load(None, &texts, &[]).unwrap();
        let patterns: Vec<_> = config.patterns().collect();
        let error = refuse_unmatched(&patterns, |pattern| format!("no {pattern}"));
        let text = error.unwrap_err().to_string();
        assert!(text.contains("no f4\nthese match nothing either: `f5`, "));
        assert!(text.ends_with("`f24`, and 975 more"), "{text}");
    }
}
