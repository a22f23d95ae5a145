//! Which code is a library's, and which is the user's own.

use super::is_library_function;

/// `address` is a module and an offset, which a frame has if its line is unknown.
pub fn is_library_frame(function: Option<&str>, file: Option<&str>, address: Option<&str>) -> bool {
    const MODULES: [&str; 5] = [
        "libc.so",
        "libc-2.",
        "libstdc++.so",
        "libc++.so",
        "libpthread",
    ];
    let system = |file: &str| {
        file.contains("/include/c++/")
            || file.starts_with("/usr/include/atomsan/")
            || file.starts_with("/rustc/")
    };
    let in_toolchain = |address: &str| MODULES.iter().any(|module| address.starts_with(module));
    file.is_some_and(system)
        || function.is_some_and(is_library_function)
        || address.is_some_and(in_toolchain)
}
