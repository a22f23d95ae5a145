//! Near matches for a name that is not there.

use super::Pattern;
use crate::symbols::plain_spellings;

const SHOWN: usize = 5;
const LEAST_SIMILARITY: f64 = 0.55;

/// The candidates that the user may have meant by `wanted`, likeliest first.
pub(super) fn near_matches<'a>(
    wanted: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Vec<String> {
    let wanted = plain_spellings(wanted).swap_remove(0).to_lowercase();
    let mut scored: Vec<(f64, String)> = candidates
        .into_iter()
        .map(|candidate| plain_spellings(candidate).swap_remove(0))
        .map(|candidate| (similarity(&wanted, &candidate.to_lowercase()), candidate))
        .filter(|(score, _)| *score >= LEAST_SIMILARITY)
        .collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    scored.dedup();
    scored
        .into_iter()
        .take(SHOWN)
        .map(|(_, candidate)| candidate)
        .collect()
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
    let mut text = format!("{}: `{pattern}` matches no {what}", pattern.origin());
    let near = near_matches(pattern.text(), candidates);
    if !near.is_empty() {
        text += &format!("\n  did you mean: {}", near.join(", "));
    }
    text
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
}
