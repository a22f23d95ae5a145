//! Project chores, run as `cargo xtask NAME`.

mod bench;
mod build_ebpf;
mod corpus;
mod demo;
mod dist;
mod shell;
mod test;
mod test_kernels;
mod tools;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Rebuild the checked-in eBPF probes
    BuildEbpf,
    /// Build an example bug and catch it
    Demo(demo::Args),
    /// Run every test
    Test(test::Args),
    /// Run the tracer's core tests on Debian's kernels, under qemu
    TestKernels(test_kernels::Args),
    /// Measure speed and memory
    Bench(bench::Args),
    /// Measure how often each bug of the corpus is found
    Corpus(corpus::Args),
    /// Make a .deb and a tarball in target/dist
    Dist,
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::BuildEbpf => build_ebpf::run(),
        Task::Demo(args) => demo::run(args),
        Task::Test(args) => test::run(args),
        Task::TestKernels(args) => test_kernels::run(args),
        Task::Bench(args) => bench::run(args),
        Task::Corpus(args) => corpus::run(args),
        Task::Dist => dist::run(),
    }
}
