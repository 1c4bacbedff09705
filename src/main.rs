//! The `asfvm` command.

fn main() -> std::process::ExitCode {
    asfvm::main()
}
