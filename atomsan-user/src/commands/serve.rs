pub fn execute(_: crate::cli::ServeArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("this command is not built yet")
}
