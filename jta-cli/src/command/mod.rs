//! From the command line to a command.

mod check;
mod inspect;
mod recover;
mod resolve;
mod tck;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use serde_json::json;

use crate::arguments::{Arguments, Command, LogCommand, Places};
use crate::drill;
use crate::failure::Result;
use crate::output::{self, Report};
use crate::secret::mask;
use crate::setup::Setup;

/// Runs the `jta` command with this process's arguments, and returns its exit status.
///
/// `jta drill` starts the current executable again, so a program that calls this must do so for any
/// arguments that begin with `drill`.
#[must_use]
pub fn main() -> ExitCode {
    let words: Vec<OsString> = std::env::args_os().collect();
    match Arguments::try_parse_from(&words) {
        Ok(arguments) => {
            let as_json =
                arguments.json && !matches!(arguments.command, Command::Completions { .. });
            let report = run(&arguments);
            crate::jdbc::stop_jvms();
            output::conclude(report, as_json)
        }
        Err(error) if !error.use_stderr() => {
            let _ = error.print();
            ExitCode::SUCCESS
        }
        Err(error) => refuse(&error, &words),
    }
}

/// The parser repeats the word that it stumbled on, so it is made to stumble on a masked copy.
fn refuse(error: &clap::Error, words: &[OsString]) -> ExitCode {
    let masked = words.iter().map(|word| mask(&word.to_string_lossy()));
    let text = match Arguments::try_parse_from(masked) {
        Err(masked) => masked.render().to_string(),
        Ok(_) => format!("error: {}", error.kind()),
    };
    text.lines().for_each(output::note);
    if words.iter().any(|word| word == "--json") {
        let message = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        let line = output::json_line(&json!({ "ok": false, "error": message }));
        let _ = io::stdout().write_all(line.as_bytes());
    }
    ExitCode::from(2)
}

fn run(arguments: &Arguments) -> Result<Report> {
    let file = Setup::from_config(arguments.config.as_deref(), &arguments.driver)?;
    match &arguments.command {
        Command::Drill(options) if options.child => drill::run_child(),
        Command::Drill(options) => drill::run(
            file.with_log(&options.log)?.with_resources(&options.resources, true)?,
            options,
        ),
        Command::Recover(options) => {
            let setup = file.with_log(&options.log)?.with_resources(&options.resources, true)?;
            recover::run(&setup, options.wait)
        }
        Command::List(places) => inspect::list(&at(file, places)?),
        Command::Show(show) => inspect::show(&at(file, &show.places)?, &show.id),
        Command::Resolve(options) => resolve::run(&at(file, &options.subject.places)?, options),
        Command::Log(LogCommand::Verify(log)) => inspect::verify(file.with_log(log)?.log()?),
        Command::Check(options) => {
            let setup = file.with_log(&options.log)?.with_resources(&options.resources, false)?;
            check::run(&setup.with_last_resource(options.last_resource.as_deref())?)
        }
        Command::Tck(options) => tck::run(file, options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "jta", &mut script);
            let script = String::from_utf8_lossy(&script);
            let lines = script.lines().map(|line| line.replace('\t', "    ")).collect();
            Ok(Report { ok: true, lines, json: json!({}) })
        }
    }
}

fn at(mut file: Setup, places: &Places) -> Result<Setup> {
    file.log.take_if(|_| places.no_log);
    let setup = file.with_log(&places.log)?;
    let named = setup.log.is_some();
    setup.with_resources(&places.resources, named)
}
