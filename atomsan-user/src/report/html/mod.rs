//! The report as one HTML file. Its policy lets it load nothing and run only its own script, which
//! it needs only for searching and filtering.

mod diagram;
mod events;
mod finding;
mod findings;

use std::cmp::Reverse;
use std::fmt::{self, Display, Formatter, Write};

use super::console::printable;

use super::model::{Report, Verdict};
use super::sentence::grouped;

use super::summary;

/// After a change to the script: `openssl dgst -sha256 -binary filter.js | base64`.
const SCRIPT_HASH: &str = "8imFvH478NxOiN7AcCbNa7L0OQUnGBzQAmbTPof6eDI=";

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">"#;

/// The only way for a name or a line of source to get into the page.
struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        printable(self.0).chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            c => f.write_char(c),
        })
    }
}

/// A sentence with its `quoted` names set as code.
struct Prose<'a>(&'a str);

impl Display for Prose<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.0
            .replace('\n', " ")
            .split('`')
            .enumerate()
            .try_for_each(|(at, part)| match at % 2 {
                0 => Escaped(part).fmt(f),
                _ => write!(f, "<code>{}</code>", Escaped(part)),
            })
    }
}

pub struct Page<'a>(pub &'a Report);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let verdict = summary::verdict(self.0);
        let policy = format!(
            "default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{SCRIPT_HASH}'"
        );
        writeln!(f, "{HEAD}")?;
        writeln!(
            f,
            r#"<meta http-equiv="Content-Security-Policy" content="{policy}">"#
        )?;
        writeln!(f, "<title>atomsan: {verdict}</title>")?;
        writeln!(
            f,
            "<style>\n{}</style>\n</head>\n<body>",
            include_str!("style.css")
        )?;
        self.header(f, &verdict)?;
        writeln!(f, "<main>")?;
        findings::write(f, self.0)?;
        self.coverage(f)?;
        let script = include_str!("filter.js");
        write!(f, "</main>\n<script>{script}</script>\n</body>\n</html>")
    }
}

impl Page<'_> {
    fn header(&self, f: &mut Formatter, verdict: &str) -> fmt::Result {
        let tone = match self.0.verdict {
            Verdict::Violation => "bad",
            Verdict::Serializable if self.0.transactions().0 > 0 && self.0.possible.is_empty() => {
                "good"
            }
            _ => "caution",
        };
        let extent = summary::extent(self.0);
        writeln!(
            f,
            r#"<header><h1>atomsan: <span class="{tone}">{verdict}</span> <small>{extent}</small></h1>"#
        )?;
        for note in self
            .0
            .warnings
            .iter()
            .chain(&summary::qualifications(self.0))
        {
            writeln!(f, r#"<p class="note">{}</p>"#, Prose(note))?;
        }
        writeln!(
            f,
            r##"<nav><a href="#violations">Violations</a><a href="#coverage">Coverage</a></nav></header>"##
        )
    }

    fn coverage(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, r#"<section id="coverage" aria-label="Coverage">"#)?;
        writeln!(
            f,
            r#"<p class="quiet">A run is overlapped when another thread conflicted with it before it ended.</p>"#
        )?;
        writeln!(
            f,
            "<table><thead><tr><th>Atomic function<th>Times run<th>Times overlapped<th>Violations<tbody>"
        )?;
        let mut rows: Vec<_> = self.0.coverage.iter().collect();
        rows.sort_by_key(|row| (Reverse(row.violations), row.runs > 0));
        for row in rows {
            write!(
                f,
                r#"<tr><th scope="row"><code>{}</code>"#,
                Escaped(&row.transaction)
            )?;
            if row.runs == 0 {
                write!(f, r#" <span class="caution">never ran</span>"#)?;
            }
            let tone = if row.violations > 0 { "bad" } else { "" };
            let [runs, overlapped, violations] =
                [row.runs, row.overlapped, row.violations].map(grouped);
            writeln!(
                f,
                r#"<td>{runs}<td>{overlapped}<td class="{tone}">{violations}"#
            )?;
        }
        writeln!(f, "</table></section>")
    }
}
