use std::process::ExitCode;

use atomsan::{cli, commands, report};

fn main() -> ExitCode {
    let logging = env_logger::Env::new().filter_or("ATOMSAN_LOG", "off");
    env_logger::init_from_env(logging);
    let outcome = commands::execute(cli::parse(std::env::args_os().collect()));
    let outcome = outcome.and_then(|status| report::check_stdout().map(|()| status));
    outcome.unwrap_or_else(|error| {
        report::print_error(&error);
        ExitCode::from(report::EXIT_ERROR)
    })
}
