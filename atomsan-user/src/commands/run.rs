pub fn execute(_: crate::cli::RunArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("this command is not built yet")
}
