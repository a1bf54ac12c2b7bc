//! The command that audits one service, as `scripts/new-user` has built it.

mod audit;

use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let kills = arguments.first().and_then(|kills| kills.parse().ok());
    let (Some(kills), [_, program, rest @ ..]) = (kills, arguments.as_slice()) else {
        eprintln!("usage: audit-service KILLS PROGRAM [ARGUMENT]...");
        return ExitCode::from(2);
    };
    match audit::audit(Command::new(program).args(rest), kills) {
        Ok(tally) => {
            println!("The audit holds: {tally}.");
            ExitCode::SUCCESS
        }
        Err(fault) => {
            eprintln!("error: {fault}");
            ExitCode::FAILURE
        }
    }
}
