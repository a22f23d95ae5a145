//! Pairs of functions, one correct and one buggy. The first argument picks which of them run, and
//! the second picks `libraries` or `tasks`.

mod libraries;
mod tasks;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let is_buggy = arguments[1] == "buggy";
    match arguments[2].as_str() {
        "libraries" => libraries::run(is_buggy),
        _ => tasks::run(is_buggy),
    }
}
