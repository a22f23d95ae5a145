//! One violation as terminal text: a sentence, then the numbered events.

use std::fmt::{self, Display, Formatter};

use anstyle::{AnsiColor, Style};

use super::console::{BAD, BOLD, CAUTION, DIM, printable};
use super::finding::{Evidence, Failure, Finding, Site, StackFrame};
use super::sentence::{self, origin, place};
use super::short_names::{elided, library_call};

/// Callers shown under an event. The report files have the whole stack.
const MAX_CALLERS: usize = 12;
const INDENT: &str = "       ";
const INTERRUPTED: Style = AnsiColor::Cyan.on_default().bold();
const INTERRUPTING: Style = AnsiColor::Magenta.on_default().bold();

pub struct Text<'a> {
    pub number: usize,
    pub finding: &'a Finding,
}

impl Display for Text<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.heading(f)?;
        let (steps, arrows) = (self.finding.steps(), self.finding.arrows());
        for (index, site) in steps.iter().enumerate() {
            let cause = arrows
                .iter()
                .find(|arrow| arrow.1 == index)
                .map(|arrow| arrow.0);
            self.step(f, index, site, cause)?;
            self.frames(f, site)?;
            if *site == self.finding.opening() {
                self.suspension(f)?;
            }
        }
        allocations(f, &steps)?;
        self.origins(f)?;
        if let Some(details) = &self.finding.failure {
            failure(f, details)?;
        }
        writeln!(f)
    }
}

impl Text<'_> {
    fn heading(&self, f: &mut Formatter) -> fmt::Result {
        let (finding, number) = (self.finding, self.number);
        let (headline, story) = (sentence::headline(finding), sentence::story(finding));
        let headline = format!("{BOLD}{}{BOLD:#}", printable(&headline));
        let style = if finding.evidence == Evidence::Benign {
            CAUTION
        } else {
            BAD
        };
        match finding.missed_by {
            Some(_) => writeln!(f, "\n{CAUTION}possible {number}:{CAUTION:#} {headline}"),
            None => writeln!(
                f,
                "\n{style}violation {number}:{style:#} {headline} ({})",
                printable(&sentence::evidence(finding))
            ),
        }?;
        writeln!(f, "  {BOLD}{}{BOLD:#}\n", printable(&story))
    }

    fn suspension(&self, f: &mut Formatter) -> fmt::Result {
        let Some(frame) = StackFrame::own(&self.finding.suspended_at).first() else {
            return Ok(());
        };
        let thread = printable(&self.finding.closing().thread);
        writeln!(f, "     {INTERRUPTED}{thread} is suspended{INTERRUPTED:#}")?;
        writeln!(f, "{INDENT}{}", printable(&place(frame)))?;
        source(f, frame)
    }

    /// The threads and the process.
    fn origins(&self, f: &mut Formatter) -> fmt::Result {
        let threads = self.finding.thread_details.iter().map(sentence::thread);
        let lines: Vec<_> = threads.chain(sentence::process(self.finding)).collect();
        if !lines.is_empty() {
            writeln!(f)?;
        }
        lines
            .iter()
            .try_for_each(|line| writeln!(f, "     {DIM}{}{DIM:#}", printable(line)))
    }

    fn step(
        &self,
        f: &mut Formatter,
        index: usize,
        site: &Site,
        cause: Option<usize>,
    ) -> fmt::Result {
        let ours = site.thread == self.finding.closing().thread;
        let style = if ours { INTERRUPTED } else { INTERRUPTING };
        let what = format!("{} {}", site.thread, sentence::action(site));
        write!(f, "{style}{:>3}. {}{style:#}", index + 1, printable(&what))?;
        if let Some(transaction) = &site.transaction {
            write!(f, " in {}", printable(&elided(transaction)))?;
        }
        let event = site.event.map(|event| format!("event {event}"));
        let cause = cause.map(|cause| format!("conflicts with {}", cause + 1));
        let remarks: Vec<_> = [event, cause].into_iter().flatten().collect();
        if !remarks.is_empty() {
            write!(f, "  {DIM}({}){DIM:#}", remarks.join(", "))?;
        }
        writeln!(f)
    }

    /// The user's frame, then its callers: all for the closing event, and for the others those
    /// inside the transaction. The transaction's own line is often where the fix goes.
    fn frames(&self, f: &mut Formatter, site: &Site) -> fmt::Result {
        let Some((headline, callers)) = site.own_stack().split_first() else {
            return Ok(());
        };
        writeln!(f, "{INDENT}{}", printable(&place(headline)))?;
        source(f, headline)?;
        let is_transaction = |frame: &StackFrame| {
            site.transaction_frame()
                .is_some_and(|own| std::ptr::eq(own, frame))
        };
        let depth = match site == self.finding.closing() {
            true => callers.len(),
            false => callers
                .iter()
                .position(is_transaction)
                .map_or(0, |at| at + 1),
        };
        let mut callers = callers[..depth].iter().filter(|frame| !frame.is_library());
        for frame in callers.by_ref().take(MAX_CALLERS) {
            writeln!(
                f,
                "{INDENT}{DIM}called from{DIM:#} {}",
                printable(&origin(frame))
            )?;
            if is_transaction(frame) {
                source(f, frame)?;
            }
        }
        match callers.count() {
            0 => Ok(()),
            more => writeln!(f, "{INDENT}{DIM}and {more} more{DIM:#}"),
        }
    }
}

fn failure(f: &mut Formatter, failure: &Failure) -> fmt::Result {
    writeln!(
        f,
        "\n     {BAD}The program then ends with {}{BAD:#}",
        printable(&failure.status)
    )?;
    if let Some((first, callers)) = StackFrame::own(&failure.stack).split_first() {
        writeln!(f, "{INDENT}{}", printable(&place(first)))?;
        source(f, first)?;
        for frame in callers
            .iter()
            .filter(|it| !it.is_library())
            .take(MAX_CALLERS)
        {
            writeln!(
                f,
                "{INDENT}{DIM}called from{DIM:#} {}",
                printable(&origin(frame))
            )?;
        }
    }
    writeln!(
        f,
        "     To repeat it:\n{INDENT}{}",
        printable(&failure.repeat)
    )
}

fn source(f: &mut Formatter, frame: &StackFrame) -> fmt::Result {
    match (frame.line, &frame.source) {
        (Some(line), Some(text)) => {
            writeln!(f, "{INDENT}{DIM}{line:>5} |{DIM:#} {}", printable(text))
        }
        _ => Ok(()),
    }
}

fn allocations(f: &mut Formatter, steps: &[&Site]) -> fmt::Result {
    let mut shown = Vec::new();
    for site in steps {
        let (Some(object), Some(frame)) =
            (&site.object, StackFrame::own(&site.allocated_at).first())
        else {
            continue;
        };
        if !shown.contains(&object) && library_call(site).is_none() {
            shown.push(object);
            let text = format!("{object} was allocated by {}", origin(frame));
            writeln!(f, "\n     {}", printable(&text))?;
            source(f, frame)?;
        }
    }
    Ok(())
}
