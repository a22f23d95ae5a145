//! `cargo xtask test`: every test in the repository.

use anyhow::Result;

use crate::shell::{self, cargo};
use crate::tools::{self, Tool};

const COMPILERS: &[Tool] = &[("gcc", "gcc"), ("g++", "g++"), ("objcopy", "binutils")];

/// Without one of these, the tests that use it skip and say so.
const OPTIONAL: &[Tool] = &[
    ("clang-19", "clang-19"),
    (
        "/usr/lib/llvm-19/lib/clang/19/lib/linux",
        "libclang-rt-19-dev",
    ),
    ("/usr/lib/llvm-19/include/c++/v1/string", "libc++-19-dev"),
    ("/usr/lib/llvm-19/lib/libc++abi.so", "libc++abi-19-dev"),
    ("/usr/lib/llvm-19/lib/libomp.so", "libomp-19-dev"),
    ("make", "make"),
    ("cmake", "cmake"),
    ("autoconf", "autoconf"),
    ("chromium", "chromium"),
    ("unshare", "util-linux"),
    ("script", "bsdutils"),
    ("gzip", "gzip"),
    ("xz", "xz-utils"),
    ("curl", "curl"),
    ("gdb", "gdb"),
    ("zstd", "zstd"),
    ("musl-gcc", "musl-tools"),
    ("go", "golang-go"),
    ("pkg-config", "pkg-config"),
    ("/usr/include/absl", "libabsl-dev"),
    ("/usr/include/tbb", "libtbb-dev"),
    ("/usr/include/glib-2.0", "libglib2.0-dev"),
    ("/usr/include/jemalloc", "libjemalloc-dev"),
    ("/usr/include/x86_64-linux-gnu/qt5/QtCore", "qtbase5-dev"),
    (
        "/usr/lib/x86_64-linux-gnu/libboost_thread.so",
        "libboost-thread-dev",
    ),
    (
        "/usr/lib/x86_64-linux-gnu/libboost_context.so",
        "libboost-context-dev",
    ),
];

#[derive(clap::Args)]
pub struct Args {
    /// Passed to `cargo test`, such as a filter or `--test locks`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<String>,
}

pub fn run(Args { args }: Args) -> Result<()> {
    tools::require(COMPILERS)?;
    let missing = tools::install(OPTIONAL);
    // Built here, so that tests which run under sudo leave no files of root's in the target.
    let atomsan = shell::build("atomsan", "dev")?;
    let result = shell::run(
        cargo()
            .env("ATOMSAN_BIN", atomsan)
            .args(["test", "--workspace", "--no-fail-fast"])
            .args(args),
    );
    if !missing.is_empty() {
        eprintln!("Tests were skipped because {}", tools::advice(&missing));
    }
    if !shell::is_root() {
        eprintln!("The tracer's tests were skipped because they need root. To run them:");
        eprintln!("    CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER='sudo -E' cargo xtask test");
    }
    result
}
