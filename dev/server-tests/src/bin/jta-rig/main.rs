//! The `jta` command, for tests in another package than its own, and one more subcommand:
//!
//! ```text
//! jta-rig crash SHAPE URL_OF_A URL_OF_B [STEP]...
//! ```
//!
//! runs one transaction, lets exactly the given steps of its commit happen, and dies by SIGKILL.

mod transaction;
mod tripwire;

use std::process::ExitCode;

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_none_or(|command| command != "crash") {
        return jta_cli::main();
    }
    let arguments: Vec<String> = std::env::args().skip(2).collect();
    let [shape, a, b, steps @ ..] = arguments.as_slice() else { panic!("too few arguments") };
    tripwire::arm(steps);
    eprintln!("the process outlived its steps: {:?}", transaction::run(shape, a, b));
    ExitCode::FAILURE
}
