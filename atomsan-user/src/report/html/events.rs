//! The events under a diagram, each opening to its source and stack.

use std::fmt::{self, Formatter};

use super::Escaped;
use crate::report::finding::{Finding, Site, StackFrame};
use crate::report::sentence::{self, place};
use crate::report::source::Sources;

/// Lines shown on each side of an event's own.
const CONTEXT: u32 = 4;

pub fn write(
    f: &mut Formatter,
    number: usize,
    finding: &Finding,
    sources: &mut Sources,
) -> fmt::Result {
    for (step, site) in finding.steps().into_iter().enumerate() {
        let what = format!("{} {}", site.thread, sentence::action(site));
        let event = site.event.map(|event| format!("event {event}"));
        let at: Vec<_> = site
            .headline()
            .map(place)
            .into_iter()
            .chain(event)
            .collect();
        write!(
            f,
            r#"<details class="event"><summary><b>{}</b> "#,
            Escaped(&what)
        )?;
        writeln!(
            f,
            r#"<span class="quiet">{}</span></summary>"#,
            Escaped(&at.join(", "))
        )?;
        // A link to what is inside a closed <details> opens it.
        write!(f, r#"<div id="v{number}-{step}">"#)?;
        details(f, site, sources)?;
        writeln!(f, "</div></details>")?;
    }
    Ok(())
}

fn details(f: &mut Formatter, site: &Site, sources: &mut Sources) -> fmt::Result {
    match site.headline() {
        Some(frame) => excerpt(f, frame, sources)?,
        None => write!(f, r#"<p class="quiet">This event has no location.</p>"#)?,
    }
    stack(f, "Stack", &site.stack)?;
    stack(f, "Allocated by", &site.allocated_at)
}

fn excerpt(f: &mut Formatter, frame: &StackFrame, sources: &mut Sources) -> fmt::Result {
    let (Some(file), Some(line), Some(_)) = (&frame.file, frame.line, &frame.source) else {
        return Ok(());
    };
    write!(f, "<pre>")?;
    for number in line.saturating_sub(CONTEXT)..=line.saturating_add(CONTEXT) {
        if let Some(text) = sources.line(file, number) {
            let tag = if number == line { "mark" } else { "span" };
            let text = text.replace('\t', "    ");
            writeln!(f, "<{tag}>{number:>5}  {}</{tag}>", Escaped(&text))?;
        }
    }
    write!(f, "</pre>")
}

fn stack(f: &mut Formatter, heading: &str, frames: &[StackFrame]) -> fmt::Result {
    if frames.is_empty() {
        return Ok(());
    }
    write!(f, r#"<h3>{heading}</h3><ol class="stack">"#)?;
    for frame in frames {
        match (frame.is_library(), &frame.source) {
            (true, _) => write!(f, r#"<li class="quiet">{}"#, Escaped(&place(frame)))?,
            (false, None) => write!(f, "<li>{}", Escaped(&place(frame)))?,
            (false, Some(text)) => write!(
                f,
                "<li>{} <code>{}</code>",
                Escaped(&place(frame)),
                Escaped(text)
            )?,
        }
    }
    write!(f, "</ol>")
}
