//! The `jta` command, for tests in another package than its own.

fn main() -> std::process::ExitCode {
    jta_cli::main()
}
