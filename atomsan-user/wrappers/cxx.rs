//! `atomsan c++` as one executable. Cargo allows no `+` in a name, so `atomsan-c++` is a link to it.

mod forward;

fn main() -> std::process::ExitCode {
    forward::to("c++")
}
