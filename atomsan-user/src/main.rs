use std::process::ExitCode;

use atomsan::{cli, commands, report};

fn main() -> ExitCode {
    let logging = env_logger::Env::new().filter_or("ATOMSAN_LOG", "off");
    env_logger::init_from_env(logging);
    commands::execute(cli::parse(std::env::args_os().collect())).unwrap_or_else(|error| {
        report::print_error(&error);
        ExitCode::from(report::EXIT_ERROR)
    })
}
