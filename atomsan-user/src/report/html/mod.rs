//! The report as one HTML file. It has no script, and its policy lets it load nothing.

mod diagram;
mod events;

use std::cmp::Reverse;
use std::fmt::{self, Display, Formatter, Write};

use self::diagram::Diagram;
use super::console::printable;
use super::finding::Finding;
use super::model::{Report, Verdict};
use super::sentence::{self, grouped};
use super::source::Sources;
use super::summary;

/// The rest are only listed, which keeps the file quick to open.
const MAX_DRAWN: usize = 2000;

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#;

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
        writeln!(f, "{HEAD}\n<title>atomsan: {verdict}</title>")?;
        writeln!(
            f,
            "<style>\n{}</style>\n</head>\n<body>",
            include_str!("style.css")
        )?;
        self.header(f, &verdict)?;
        writeln!(f, "<main>")?;
        self.violations(f)?;
        self.coverage(f)?;
        write!(f, "</main>\n</body>\n</html>")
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

    fn violations(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, r#"<section id="violations" aria-label="Violations">"#)?;
        if self.0.violations.is_empty() && self.0.possible.is_empty() {
            writeln!(
                f,
                r#"<p class="quiet">None. Coverage shows what was checked.</p>"#
            )?;
        }
        let (mut sources, mut number) = (Sources::default(), 0);
        for (heading, findings) in [
            ("", &self.0.violations),
            ("<h2>Possible, but not seen</h2>", &self.0.possible),
            ("<h2>Known from the baseline</h2>", &self.0.known),
        ] {
            let mut findings: Vec<_> = findings.iter().collect();
            findings.sort_by_key(|finding| summary::prominence(finding));
            f.write_str(if findings.is_empty() { "" } else { heading })?;
            for finding in findings {
                number += 1;
                violation(f, number, finding, &mut sources)?;
            }
        }
        writeln!(f, "</section>")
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

fn violation(
    f: &mut Formatter,
    number: usize,
    finding: &Finding,
    sources: &mut Sources,
) -> fmt::Result {
    let open = if number == 1 { " open" } else { "" };
    let title = [Some(sentence::title(finding)), finding.assessment.clone()];
    let (count, title) = (
        grouped(finding.count),
        title.into_iter().flatten().collect::<Vec<_>>().join(" "),
    );
    writeln!(
        f,
        r#"<details class="violation" id="v{number}"{open}><summary><span class="count">{count}×</span>"#
    )?;
    writeln!(
        f,
        "<span>{}<small>{}</small></span></summary>",
        Prose(&finding.summary),
        Escaped(&title)
    )?;
    if number <= MAX_DRAWN {
        writeln!(f, "<figure>{}</figure>", Diagram::new(number, finding))?;
        events::write(f, number, finding, sources)?;
    } else {
        writeln!(
            f,
            r#"<p class="quiet">Only the first {MAX_DRAWN} are drawn. The JSON report has every cycle.</p>"#
        )?;
    }
    writeln!(f, "</details>")
}
