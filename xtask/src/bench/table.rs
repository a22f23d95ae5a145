//! Figures, and the Markdown tables that show them.

use std::fmt;

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

pub fn ratio(value: f64) -> String {
    if value < 10.0 {
        format!("{value:.2}x")
    } else {
        format!("{value:.0}x")
    }
}

/// `7`, `12k`, `3.4M`.
pub fn count(value: f64) -> String {
    match value {
        ..1e4 => format!("{value:.0}"),
        ..1e6 => format!("{:.0}k", value / 1e3),
        ..1e8 => format!("{:.1}M", value / 1e6),
        _ => format!("{:.0}M", value / 1e6),
    }
}

/// The first column is aligned left and the others right.
pub struct Table {
    caption: String,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(
        caption: impl Into<String>,
        header: impl IntoIterator<Item = impl ToString>,
    ) -> Self {
        let mut table = Self {
            caption: caption.into(),
            rows: Vec::new(),
        };
        table.row(header);
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows
            .push(cells.into_iter().map(|cell| cell.to_string()).collect());
    }
}

/// A table with no rows shows as nothing.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [header, rows @ ..] = self.rows.as_slice() else {
            return Ok(());
        };
        if rows.is_empty() {
            return Ok(());
        }
        let width = |column: usize| {
            self.rows
                .iter()
                .map(|row| row[column].chars().count())
                .fold(3, usize::max)
        };
        let rule = (0..header.len()).map(|column| match column {
            0 => "-".repeat(width(0)),
            _ => "-".repeat(width(column) - 1) + ":",
        });
        writeln!(f, "{}\n", self.caption)?;
        for row in [header, &rule.collect()].into_iter().chain(rows) {
            write!(f, "| {:1$} |", row[0], width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(f, " {cell:>0$} |", width(column))?;
            }
            writeln!(f)?;
        }
        writeln!(f)
    }
}
