//! A bar chart of atomsan's time over the faster TSan's.

use super::run::Row;
use super::tables::{checked, over_tsan};
use crate::bench::table::ratio;

const WIDTH: f64 = 720.0;
const LEFT: f64 = 150.0;
const TOP: f64 = 76.0;
const PLOT_WIDTH: f64 = 510.0;
const BAR_HEIGHT: f64 = 14.0;
const GROUP_GAP: f64 = 10.0;
const COLOURS: [&str; 5] = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"];

/// `None` unless both atomsan and a TSan were measured.
pub fn svg(rows: &[Row]) -> Option<String> {
    let ratios = |row| {
        checked(rows)
            .map(|it| over_tsan(row, it, |sample| sample.seconds))
            .collect()
    };
    let groups: Vec<Vec<f64>> = rows.iter().map(ratios).collect::<Option<_>>()?;
    let scale = PLOT_WIDTH / groups.iter().flatten().copied().reduce(f64::max)?.max(1.1);
    let group_height = groups[0].len() as f64 * BAR_HEIGHT + GROUP_GAP;
    let height = TOP + rows.len() as f64 * group_height + GROUP_GAP;

    let title = "Time under atomsan, over the faster ThreadSanitizer (shorter is better)";
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" font-family="sans-serif" font-size="12"><title>{title}</title>"#
        ),
        bar(0.0, 0.0, WIDTH, height, "white"),
        format!(r#"<text x="16" y="24" font-size="15" font-weight="bold">{title}</text>"#),
        bar(LEFT + scale, TOP - 6.0, 1.0, height - TOP, "#999"),
        label(LEFT + scale, TOP - 10.0, "middle", "TSan"),
    ];
    for ((variant, colour), index) in checked(rows).zip(COLOURS).zip(0..) {
        let x = LEFT + f64::from(index) * 114.0;
        parts.push(bar(x, 36.0, 12.0, 12.0, colour));
        parts.push(label(
            x + 18.0,
            46.0,
            "start",
            &variant.title().replace('`', ""),
        ));
    }
    for ((row, ratios), index) in rows.iter().zip(&groups).zip(0..) {
        let top = TOP + f64::from(index) * group_height;
        let name = format!("{}, {} threads", row.program, row.workload.threads);
        parts.push(label(
            LEFT - 8.0,
            top + group_height / 2.0 - 2.0,
            "end",
            &name,
        ));
        for ((&value, colour), index) in ratios.iter().zip(COLOURS).zip(0..) {
            let y = top + f64::from(index) * BAR_HEIGHT;
            parts.push(bar(LEFT, y, value * scale, BAR_HEIGHT - 2.0, colour));
            parts.push(label(
                LEFT + value * scale + 4.0,
                y + 10.0,
                "start",
                &ratio(value),
            ));
        }
    }
    Some(parts.join("\n") + "\n</svg>\n")
}

fn bar(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(
        r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
    )
}

fn label(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
}
