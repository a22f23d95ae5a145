//! A cycle as SVG: a lane for each thread, a row for each event, time running down.

use std::fmt::{self, Display, Formatter};

use super::Escaped;
use crate::report::finding::{Finding, Site};
use crate::report::sentence;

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
const COLUMNS: usize = 49;

pub struct Diagram<'a> {
    number: usize,
    finding: &'a Finding,
    threads: Vec<&'a str>,
    steps: Vec<&'a Site>,
}

impl Display for Diagram<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (width, height) = (
            lane_left(self.threads.len()) - GUTTER + 1,
            row_top(self.steps.len()),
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
                Escaped(&head(thread))
            )?;
        }
        (0..self.steps.len()).try_for_each(|row| self.transaction(f, row))?;
        (0..self.steps.len()).try_for_each(|row| self.card(f, row))?;
        (1..)
            .zip(self.finding.arrows())
            .try_for_each(|(number, rows)| self.arrow(f, number, rows))?;
        write!(f, "</svg>")
    }
}

impl<'a> Diagram<'a> {
    pub fn new(number: usize, finding: &'a Finding) -> Self {
        Self {
            number,
            finding,
            threads: finding.threads(),
            steps: finding.steps(),
        }
    }

    fn left(&self, row: usize) -> i32 {
        lane_left(
            self.threads
                .iter()
                .position(|&thread| thread == self.steps[row].thread)
                .unwrap_or(0),
        )
    }

    /// The box of the transaction whose first event is in `row`, if there is one.
    fn transaction(&self, f: &mut Formatter, row: usize) -> fmt::Result {
        let site = self.steps[row];
        let together = |other: &&Site| site.shares_transaction(other);
        let Some(name) = site
            .transaction
            .as_ref()
            .filter(|_| !self.steps[..row].iter().any(together))
        else {
            return Ok(());
        };
        let last = self.steps.iter().rposition(together).unwrap_or(row);
        let (x, y, height) = (
            self.left(row),
            row_top(row),
            row_top(last + 1) - row_top(row) - PADDING,
        );
        let broken = if together(&self.finding.closing()) {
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
            Escaped(&tail(name))
        )
    }

    fn card(&self, f: &mut Formatter, row: usize) -> fmt::Result {
        let site = self.steps[row];
        let (x, y) = (self.left(row) + PADDING, row_top(row) + LABEL_HEIGHT);
        write!(f, r##"<a class="card" href="#v{}-{row}">"##, self.number)?;
        write!(
            f,
            r#"<rect x="{x}" y="{y}" width="{CARD_WIDTH}" height="{CARD_HEIGHT}" rx="6"/>"#
        )?;
        let frame = site.headline();
        let lines = [
            Some(("action", head(&sentence::action(site)))),
            frame.map(|frame| ("place", tail(&sentence::short_place(frame)))),
            frame.and_then(|frame| Some(("source", head(frame.source.as_ref()?)))),
        ];
        let lines: Vec<_> = lines.into_iter().flatten().collect();
        let first = y + CARD_HEIGHT / 2 + 4 - 9 * (lines.len() as i32 - 1);
        for (baseline, (class, text)) in (first..).step_by(18).zip(lines) {
            write!(
                f,
                r#"<text class="{class}" x="{}" y="{baseline}">{}</text>"#,
                x + 10,
                Escaped(&text)
            )?;
        }
        writeln!(f, "</a>")
    }

    /// Leaves a card low and enters one high, so that one card can have both.
    fn arrow(&self, f: &mut Formatter, number: usize, (from, to): (usize, usize)) -> fmt::Result {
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
        write!(
            f,
            r#"<polygon points="{x1},{y1} {0},{1} {0},{2}"/>"#,
            x1 - dx,
            y1 - 6,
            y1 + 6
        )?;
        let y = (y0 + y1) / 2;
        writeln!(
            f,
            r#"<circle cx="{turn}" cy="{y}" r="11"/><text x="{turn}" y="{}">{number}</text></g>"#,
            y + 4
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
