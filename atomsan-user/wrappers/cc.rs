//! `atomsan cc` as one executable.

mod forward;

fn main() -> std::process::ExitCode {
    forward::to("cc")
}
