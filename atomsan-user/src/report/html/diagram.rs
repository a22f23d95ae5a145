//! A cycle as SVG: a lane for each thread or task, a row for each event, time running down.

use std::fmt::{self, Display, Formatter};

use super::Escaped;
use super::events::suspension_after;
use crate::report::finding::{Finding, Site, StackFrame};
use crate::report::sentence;
use crate::report::short_names::elided;

const CARD_WIDTH: i32 = 380;
const CARD_HEIGHT: i32 = 62;
/// Between a card and the box of its transaction.
const PADDING: i32 = 8;
/// Between lanes. Arrows run down here, so they never cross a card.
const GUTTER: i32 = 84;
const LANE_WIDTH: i32 = CARD_WIDTH + 2 * PADDING;
const HEADER: i32 = 34;
/// Above each card, for the name of a transaction that starts there.
const LABEL_HEIGHT: i32 = 26;
const ROW_HEIGHT: i32 = LABEL_HEIGHT + CARD_HEIGHT + 2 * PADDING;
/// Characters of the monospace font that fit across a card.
const COLUMNS: usize = 45;
/// On a card, left of its text.
const NUMBER_WIDTH: i32 = 38;

pub struct Diagram<'a> {
    number: usize,
    finding: &'a Finding,
    threads: Vec<&'a str>,
    rows: Vec<Row<'a>>,
}

/// An event, or the suspension that follows one.
struct Row<'a> {
    site: &'a Site,
    /// The event's index in [`Finding::steps`]. `None` for a suspension.
    step: Option<usize>,
    frame: Option<&'a StackFrame>,
}

impl Display for Diagram<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (width, height) = (
            lane_left(self.threads.len()) - GUTTER + 1,
            row_top(self.rows.len()),
        );
        writeln!(
            f,
            r#"<svg viewBox="0 0 {width} {height}" style="--width:{width}px" role="group" aria-label="The interleaving, in time order">"#
        )?;
        for (lane, thread) in self.threads.iter().enumerate() {
            let x = lane_left(lane) + LANE_WIDTH / 2;
            write!(
                f,
                r#"<path class="lane" d="M{x} {}V{height}"/>"#,
                HEADER - PADDING
            )?;
            writeln!(
                f,
                r#"<text class="thread" x="{x}" y="16">{}</text>"#,
                Escaped(&head(&self.lane_name(thread)))
            )?;
        }
        (0..self.rows.len()).try_for_each(|row| self.transaction(f, row))?;
        (0..self.rows.len()).try_for_each(|row| self.card(f, row))?;
        let row_of = |step| {
            self.rows
                .iter()
                .position(|row| row.step == Some(step))
                .unwrap_or(0)
        };
        for (from, to) in self.finding.arrows() {
            self.arrow(f, row_of(from), row_of(to))?;
        }
        write!(f, "</svg>")
    }
}

impl<'a> Diagram<'a> {
    pub fn new(number: usize, finding: &'a Finding) -> Self {
        let mut rows = Vec::new();
        for (step, site) in finding.steps().into_iter().enumerate() {
            rows.push(Row {
                site,
                step: Some(step),
                frame: site.headline(),
            });
            if let frame @ Some(_) = suspension_after(finding, site) {
                rows.push(Row {
                    site,
                    step: None,
                    frame,
                });
            }
        }
        Self {
            number,
            finding,
            threads: finding.threads(),
            rows,
        }
    }

    fn lane_name(&self, thread: &str) -> String {
        let details = self
            .finding
            .thread_details
            .iter()
            .find(|it| it.thread == thread);
        match details.and_then(|it| it.name.as_ref()) {
            Some(name) => format!("{thread} ({name})"),
            None => thread.into(),
        }
    }

    fn left(&self, row: usize) -> i32 {
        lane_left(
            self.threads
                .iter()
                .position(|&thread| thread == self.rows[row].site.thread)
                .unwrap_or(0),
        )
    }

    /// The box of the transaction whose first event is in `row`, if there is one.
    fn transaction(&self, f: &mut Formatter, row: usize) -> fmt::Result {
        let site = self.rows[row].site;
        let together = |other: &Row| site.shares_transaction(other.site);
        let Some(name) = site
            .transaction
            .as_ref()
            .filter(|_| !self.rows[..row].iter().any(together))
        else {
            return Ok(());
        };
        let last = self.rows.iter().rposition(together).unwrap_or(row);
        let (x, y, height) = (
            self.left(row),
            row_top(row),
            row_top(last + 1) - row_top(row) - PADDING,
        );
        let broken = if site.shares_transaction(self.finding.closing()) {
            " broken"
        } else {
            ""
        };
        write!(
            f,
            r#"<g class="transaction{broken}"><rect x="{x}" y="{y}" width="{LANE_WIDTH}" height="{height}" rx="9"/>"#
        )?;
        writeln!(
            f,
            r#"<text x="{}" y="{}">{}</text></g>"#,
            x + PADDING + 2,
            y + 18,
            Escaped(&tail(&elided(name)))
        )
    }

    fn card(&self, f: &mut Formatter, row: usize) -> fmt::Result {
        let Row { site, step, frame } = self.rows[row];
        let (x, y) = (self.left(row) + PADDING, row_top(row) + LABEL_HEIGHT);
        let (class, anchor, action) = match step {
            Some(step) => ("card", (step + 1).to_string(), sentence::action(site)),
            None => ("card suspended", "suspended".into(), "is suspended".into()),
        };
        write!(
            f,
            r##"<a class="{class}" href="#v{}-{anchor}">"##,
            self.number
        )?;
        write!(
            f,
            r#"<rect x="{x}" y="{y}" width="{CARD_WIDTH}" height="{CARD_HEIGHT}" rx="6"/>"#
        )?;
        if step.is_some() {
            let (x, y) = (x + NUMBER_WIDTH / 2, y + CARD_HEIGHT / 2);
            write!(
                f,
                r#"<circle cx="{x}" cy="{y}" r="11"/><text class="step" x="{x}" y="{}">{anchor}</text>"#,
                y + 4
            )?;
        }
        let lines = [
            Some(("action", head(&action))),
            frame.map(|frame| ("place", tail(&sentence::short_place(frame)))),
            frame.and_then(|frame| Some(("source", head(frame.source.as_ref()?)))),
        ];
        let lines: Vec<_> = lines.into_iter().flatten().collect();
        let first = y + CARD_HEIGHT / 2 + 4 - 9 * (lines.len() as i32 - 1);
        for (baseline, (class, text)) in (first..).step_by(18).zip(lines) {
            write!(
                f,
                r#"<text class="{class}" x="{}" y="{baseline}">{}</text>"#,
                x + NUMBER_WIDTH,
                Escaped(&text)
            )?;
        }
        writeln!(f, "</a>")
    }

    /// Leaves a card low and enters one high, so that one card can have both.
    fn arrow(&self, f: &mut Formatter, from: usize, to: usize) -> fmt::Result {
        let across = if self.left(to) > self.left(from) {
            1
        } else {
            -1
        };
        let down = if to > from { 1 } else { -1 };
        let middle = |row| {
            (
                self.left(row) + LANE_WIDTH / 2,
                row_top(row) + LABEL_HEIGHT + CARD_HEIGHT / 2,
            )
        };
        let (x0, y0) = (
            middle(from).0 + across * CARD_WIDTH / 2,
            middle(from).1 + 12,
        );
        let (x1, y1) = (middle(to).0 - across * CARD_WIDTH / 2, middle(to).1 - 12);
        // Arrows in opposite directions keep to opposite sides of the gutter.
        let turn = x1 - across * (PADDING + GUTTER / 2 + 14);
        let (dx, dy) = (10 * across, 10 * down);
        write!(
            f,
            r#"<g class="arrow"><path d="M{x0} {y0}H{}q{dx} 0 {dx} {dy}V{}q0 {dy} {dx} {dy}H{}"/>"#,
            turn - dx,
            y1 - dy,
            x1 - dx
        )?;
        writeln!(
            f,
            r#"<polygon points="{x1},{y1} {0},{1} {0},{2}"/></g>"#,
            x1 - dx,
            y1 - 6,
            y1 + 6
        )
    }
}

fn lane_left(lane: usize) -> i32 {
    1 + lane as i32 * (LANE_WIDTH + GUTTER)
}

fn row_top(row: usize) -> i32 {
    HEADER + row as i32 * ROW_HEIGHT
}

/// As much of the start as fits on a card.
fn head(text: &str) -> String {
    match text.chars().count() {
        0..=COLUMNS => text.into(),
        _ => text.chars().take(COLUMNS - 1).chain(['…']).collect(),
    }
}

/// As much of the end as fits on a card.
fn tail(text: &str) -> String {
    match text.chars().count() {
        0..=COLUMNS => text.into(),
        length => ['…']
            .into_iter()
            .chain(text.chars().skip(length + 1 - COLUMNS))
            .collect(),
    }
}
