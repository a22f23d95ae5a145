//! The events under a diagram, each opening to its source and stack.

use std::fmt::{self, Formatter};

use super::Escaped;
use crate::report::finding::{Finding, Site, StackFrame};
use crate::report::sentence::{self, place, short_place};
use crate::report::source::Sources;

/// Lines shown on each side of an event's own.
const CONTEXT: u32 = 4;

pub fn write(
    f: &mut Formatter,
    number: usize,
    finding: &Finding,
    sources: &mut Sources,
) -> fmt::Result {
    let arrows = finding.arrows();
    for (step, site) in finding.steps().into_iter().enumerate() {
        let what = format!("{}. {} {}", step + 1, site.thread, sentence::action(site));
        let cause = arrows.iter().find(|arrow| arrow.1 == step);
        let remarks = [
            site.headline().map(short_place),
            site.event.map(|event| format!("event {event}")),
            cause.map(|arrow| format!("conflicts with {}", arrow.0 + 1)),
        ];
        let remarks: Vec<_> = remarks.into_iter().flatten().collect();
        open(
            f,
            &format!("v{number}-{}", step + 1),
            &what,
            &remarks.join(", "),
        )?;
        location(f, &site.stack, sources)?;
        stack(f, "Allocated by", &site.allocated_at)?;
        writeln!(f, "</div></details>")?;

        if let Some(frame) = suspension_after(finding, site) {
            let what = format!("{} is suspended", site.thread);
            open(
                f,
                &format!("v{number}-suspended"),
                &what,
                &short_place(frame),
            )?;
            location(f, &finding.suspended_at, sources)?;
            writeln!(f, "</div></details>")?;
        }
    }
    Ok(())
}

/// The await at which another task got in, if that follows `site`.
pub fn suspension_after<'a>(finding: &'a Finding, site: &Site) -> Option<&'a StackFrame> {
    let frame = StackFrame::own(&finding.suspended_at).first();
    frame.filter(|_| site == finding.opening())
}

fn open(f: &mut Formatter, id: &str, what: &str, remarks: &str) -> fmt::Result {
    let (what, remarks) = (Escaped(what), Escaped(remarks));
    // A link to what is inside a closed <details> opens it.
    writeln!(
        f,
        r#"<details class="event"><summary><b>{what}</b> <span class="quiet">{remarks}</span></summary><div id="{id}">"#
    )
}

/// The source around the user's innermost frame, and the whole stack.
pub fn location(f: &mut Formatter, frames: &[StackFrame], sources: &mut Sources) -> fmt::Result {
    match StackFrame::own(frames).first() {
        Some(frame) => excerpt(f, frame, sources)?,
        None => write!(f, r#"<p class="quiet">This event has no location.</p>"#)?,
    }
    stack(f, "Stack", frames)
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
