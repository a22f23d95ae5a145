//! The measurements of programs, as tables.

use super::run::{CLEARLY_SLOWER, Row, Sample, Variant};
use crate::bench::table::{Table, count, geometric_mean, ratio};

type Metric = fn(&Sample) -> f64;
const TIME: Metric = |sample| sample.seconds;
const MEMORY: Metric = |sample| sample.megabytes;

/// Each variant beside the others.
pub fn comparison(rows: &[Row], array: &[Row]) -> String {
    let caption = format!(
        "Wall time, native in seconds and the others over it. A TSan that takes over {CLEARLY_SLOWER} \
         times as long as the other is run once:"
    );
    let time = over_native(rows, array, &caption, TIME, variants(rows).collect());
    let finished = variants(rows)
        .filter(|&it| it != Variant::InferRun)
        .collect();
    let caption = "Peak memory, native in MiB and the others over it:";
    let memory = over_native(rows, array, caption, MEMORY, finished);
    format!(
        "{}{time}{memory}{}",
        headline(rows, array),
        checking(rows, array)
    )
}

fn headline(rows: &[Row], array: &[Row]) -> Table {
    let mut table = Table::new(
        "Over all programs and thread counts:",
        ["", "geometric mean", "worst"],
    );
    let mut add = |title: String, ratios: Vec<f64>, bound: &str| {
        if let Some(worst) = ratios.iter().copied().reduce(f64::max) {
            let [mean, worst] =
                [geometric_mean(&ratios), worst].map(|it| bound.to_owned() + &ratio(it));
            table.row([title, mean, worst]);
        }
    };
    let mut add_over_tsan = |title: String, rows: &[Row], variant, metric| {
        let ratios = rows
            .iter()
            .filter_map(|row| over_tsan(row, variant, metric));
        let bound = bound(rows.iter().filter_map(|row| row.samples.get(&variant)));
        add(title + ", over the faster TSan", ratios.collect(), bound);
    };
    for variant in checked(rows).chain([Variant::InferRun]) {
        add_over_tsan(format!("time, {}", variant.title()), rows, variant, TIME);
    }
    let title = "time, long transactions that all read one large array";
    add_over_tsan(title.into(), array, Variant::Few, TIME);
    for variant in checked(rows) {
        add_over_tsan(
            format!("peak memory, {}", variant.title()),
            rows,
            variant,
            MEMORY,
        );
    }
    let dormant = |row: &Row| {
        Some(
            row.samples.get(&Variant::Dormant)?.seconds / row.samples.get(&Variant::Empty)?.seconds,
        )
    };
    add(
        "time, dormant, over empty callbacks".into(),
        rows.iter().filter_map(dormant).collect(),
        "",
    );
    table
}

/// What goes before a figure that comes from these samples.
fn bound<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> &'static str {
    match samples.into_iter().any(|sample| sample.was_stopped) {
        true => "over ",
        false => "",
    }
}

/// Without a native run to divide by, all figures are absolute.
fn over_native(
    rows: &[Row],
    array: &[Row],
    caption: &str,
    metric: Metric,
    mut columns: Vec<Variant>,
) -> Table {
    if rows.is_empty() {
        columns.extend(variants(array));
    }
    let titles = columns.iter().map(|variant| variant.title());
    let mut table = Table::new(caption, ["program", "threads"].into_iter().chain(titles));
    for row in rows.iter().chain(array) {
        let native = row.samples.get(&Variant::Native).map(metric);
        let cell = |variant: &Variant| {
            let sample = row.samples.get(variant)?;
            let figure = match native {
                Some(native) if *variant != Variant::Native => ratio(metric(sample) / native),
                _ => format!("{:.2}", metric(sample)),
            };
            Some(bound([sample]).to_owned() + &figure)
        };
        table.row(
            [row.program.into(), row.workload.threads.to_string()]
                .into_iter()
                .chain(columns.iter().map(|it| cell(it).unwrap_or_default())),
        );
    }
    table
}

fn checking(rows: &[Row], array: &[Row]) -> Table {
    let mut table = Table::new(
        "atomsan over the faster TSan, and what it checked:",
        [
            "program",
            "threads",
            "atomic",
            "time",
            "memory",
            "transactions",
            "events",
            "violations",
        ],
    );
    let lines = [rows, array]
        .into_iter()
        .flat_map(|rows| checked(rows).flat_map(move |it| rows.iter().map(move |row| (it, row))));
    for (variant, row) in lines {
        let Sample {
            transactions,
            events,
            violations,
            ..
        } = row.samples[&variant];
        let names = [
            row.program.into(),
            row.workload.threads.to_string(),
            variant.title().into(),
        ];
        let ratios = [TIME, MEMORY].map(|it| over_tsan(row, variant, it).map_or("".into(), ratio));
        table.row(
            names
                .into_iter()
                .chain(ratios)
                .chain([transactions, events, violations].map(count)),
        );
    }
    table
}

/// Each program's longest run over its shortest.
pub fn length(rows: &[Row]) -> String {
    let mut table = Table::new(
        "A longer run over the usual one:",
        [
            "program",
            "atomic",
            "work",
            "events",
            "time for each event",
            "peak memory",
        ],
    );
    for (variant, runs) in series(rows).filter(|(variant, _)| variant.is_checked()) {
        let (short, long) = (&runs[0], &runs[runs.len() - 1]);
        let growth = |metric: Metric| {
            ratio(metric(&long.samples[&variant]) / metric(&short.samples[&variant]))
        };
        table.row([
            short.program.into(),
            variant.title().into(),
            ratio(f64::from(long.workload.length) / f64::from(short.workload.length)),
            growth(|it| it.events),
            growth(|it| it.seconds / it.events),
            growth(MEMORY),
        ]);
    }
    table.to_string()
}

/// A column for each number of threads.
pub fn threads(rows: &[Row]) -> String {
    let first_program = rows.iter().take_while(|row| row.program == rows[0].program);
    let counts = first_program.map(|row| row.workload.threads.to_string());
    let mut table = Table::new(
        "Wall time in seconds for the same work, by the number of threads:",
        ["program".into(), String::new()].into_iter().chain(counts),
    );
    for (variant, runs) in series(rows) {
        let times = runs
            .iter()
            .map(|row| format!("{:.2}", row.samples[&variant].seconds));
        table.row(
            [runs[0].program.into(), variant.title().into()]
                .into_iter()
                .chain(times),
        );
    }
    table.to_string()
}

/// Each variant of each program, with all of that program's rows.
fn series(rows: &[Row]) -> impl Iterator<Item = (Variant, &[Row])> {
    let programs = rows.chunk_by(|a, b| a.program == b.program);
    programs.flat_map(|runs| variants(runs).map(move |variant| (variant, runs)))
}

fn variants(rows: &[Row]) -> impl Iterator<Item = Variant> {
    rows.iter()
        .take(1)
        .flat_map(|row| row.samples.keys().copied())
}

pub fn checked(rows: &[Row]) -> impl Iterator<Item = Variant> {
    variants(rows).filter(|variant| variant.is_checked())
}

pub fn over_tsan(row: &Row, variant: Variant, metric: Metric) -> Option<f64> {
    Some(metric(row.samples.get(&variant)?) / metric(row.faster_tsan()?))
}
