pub fn execute(_: crate::cli::CompilerArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("this command is not built yet")
}
pub fn execute_cxx(_: crate::cli::CompilerArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("this command is not built yet")
}
