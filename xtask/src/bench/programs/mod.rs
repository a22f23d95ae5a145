//! The runtime against ThreadSanitizer, on whole programs.

mod build;
mod catalog;
mod chart;
mod run;
mod sources;
mod tables;

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use clap::builder::PossibleValuesParser;

use self::build::{Builder, Compiler};
use self::catalog::{ARRAY, Program, REAL, SMALL};
use self::run::Variant::{self, *};
use self::run::{Row, Subject, Workload};
use self::sources::Sources;
use super::Results;
use crate::shell;

#[derive(clap::Args)]
#[command(next_help_heading = "For the benchmarks that run programs")]
pub struct Options {
    /// Only these programs
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(REAL.iter().chain(SMALL).chain([&ARRAY]).map(|it| it.name)))]
    program: Vec<String>,
    /// These variants instead of the usual ones
    #[arg(long, value_delimiter = ',')]
    variant: Vec<Variant>,
    /// These numbers of threads instead of the usual ones
    #[arg(long, value_delimiter = ',')]
    threads: Vec<u32>,
    /// The compiler for all variants but the two TSans
    #[arg(long, default_value = "clang")]
    compiler: Compiler,
    /// Where objects and inferred configs are kept [default: target/bench/cache]
    #[arg(long, value_name = "DIRECTORY")]
    cache: Option<PathBuf>,
    /// Build, and print each command instead of running it
    #[arg(long)]
    commands: bool,
}

/// What one benchmark measures, unless the options say otherwise.
pub struct Plan {
    programs: &'static [Program],
    variants: &'static [Variant],
    threads: &'static [u32],
    lengths: &'static [u32],
    /// Takes the rows of `programs`, and those of [`ARRAY`].
    tables: fn(&[Row], &[Row]) -> String,
    has_array: bool,
    has_chart: bool,
}

pub const COMPARISON: Plan = Plan {
    programs: REAL,
    variants: &[
        Native,
        Empty,
        GccTsan,
        ClangTsan,
        Dormant,
        Few,
        Inferred,
        SyncOnly,
        SyncOnlyBuild,
        InferRun,
    ],
    threads: &[2, 8],
    lengths: &[1],
    tables: tables::comparison,
    has_array: true,
    has_chart: true,
};

const ARRAY_VARIANTS: [Variant; 4] = [Native, GccTsan, ClangTsan, Few];

pub const SMALL_PROGRAMS: Plan = Plan {
    programs: SMALL,
    variants: &[Native, Empty, ClangTsan, Dormant, Few, All],
    has_array: false,
    has_chart: false,
    ..COMPARISON
};

pub const LENGTH: Plan = Plan {
    programs: REAL,
    variants: &[Inferred],
    threads: &[2],
    lengths: &[1, 10],
    tables: |rows, _| tables::length(rows),
    has_array: false,
    has_chart: false,
};

pub const THREADS: Plan = Plan {
    variants: &[Native, ClangTsan, Inferred],
    threads: &[2, 4, 16, 64],
    lengths: &[1],
    tables: |rows, _| tables::threads(rows),
    ..LENGTH
};

pub fn run(plan: &Plan, options: &Options, runs: u32) -> Result<Results> {
    let builder = builder(options)?;
    let variants = chosen(&options.variant, plan.variants);
    let measure = |program: &'static Program, variants: &[Variant]| {
        let mut rows = Vec::new();
        if !options.includes(program) || variants.is_empty() {
            return Ok(rows);
        }
        let subject = Subject::build(&builder, program, variants)?;
        for &threads in chosen(&options.threads, plan.threads) {
            for workload in plan
                .lengths
                .iter()
                .map(|&length| Workload { threads, length })
            {
                if options.commands {
                    for &variant in variants {
                        println!("{:?}", subject.command(variant, workload)?);
                    }
                } else {
                    eprintln!("running {} on {threads} threads", program.name);
                    rows.push(subject.measure(workload, runs)?);
                }
            }
        }
        anyhow::Ok(rows)
    };
    let mut rows = Vec::new();
    for program in plan.programs {
        rows.extend(measure(program, variants)?);
    }
    let mut for_array = variants.to_vec();
    for_array.retain(|variant| plan.has_array && ARRAY_VARIANTS.contains(variant));
    Ok(Results {
        tables: (plan.tables)(&rows, &measure(&ARRAY, &for_array)?),
        chart: chart::svg(&rows).filter(|_| plan.has_chart),
    })
}

/// For each real program, a command that writes its recording to standard output.
pub fn recorders(options: &Options) -> Result<Vec<(&'static str, Command)>> {
    let builder = builder(options)?;
    let recorder = |program: &'static Program| {
        let workload = Workload {
            threads: 8,
            length: 1,
        };
        let subject = Subject::build(&builder, program, &[All])?;
        Ok((
            program.name,
            subject.command_with(All, workload, &["--record", "/dev/stdout"])?,
        ))
    };
    REAL.iter()
        .filter(|it| options.includes(it))
        .map(recorder)
        .collect()
}

impl Options {
    fn includes(&self, program: &Program) -> bool {
        self.program.is_empty() || self.program.iter().any(|name| name == program.name)
    }
}

fn chosen<'a, T>(asked_for: &'a [T], usual: &'a [T]) -> &'a [T] {
    if asked_for.is_empty() {
        usual
    } else {
        asked_for
    }
}

fn builder(options: &Options) -> Result<Builder> {
    build::require_compilers()?;
    let cache = match &options.cache {
        Some(directory) => std::path::absolute(directory)?,
        None => shell::work_directory("bench/cache")?,
    };
    Ok(Builder {
        atomsan: shell::atomsan()?,
        compiler: options.compiler,
        output: shell::work_directory("bench/programs")?,
        sources: Sources::fetch(&cache)?,
        cache,
    })
}
