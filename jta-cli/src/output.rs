//! All that the command prints goes through here, so that no text from a server, a log or a file
//! reaches a terminal as a control sequence.

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use serde_json::{Value, json};

use crate::failure::{Failure, Result};

/// What a command has found, in both of its forms.
pub(crate) struct Report {
    /// Whether all is well.
    pub(crate) ok: bool,
    pub(crate) lines: Vec<String>,
    /// An object, which gets `ok` added.
    pub(crate) json: Value,
}

/// Prints how a command ended, and gives its exit status.
pub(crate) fn conclude(result: Result<Report>, as_json: bool) -> ExitCode {
    let (mut report, status) = match result {
        Ok(report) => {
            let status = u8::from(!report.ok);
            (report, status)
        }
        Err(failure) => {
            note(&format!("error: {}", failure.message()));
            let json = json!({ "error": failure.message() });
            let status = if matches!(failure, Failure::Usage(_)) { 2 } else { 1 };
            (Report { ok: false, lines: Vec::new(), json }, status)
        }
    };
    report.json["ok"] = report.ok.into();
    let text = match as_json {
        true => json_line(&report.json),
        false => report.lines.iter().map(|line| printable(line) + "\n").collect(),
    };
    match io::stdout().write_all(text.as_bytes()) {
        // A reader such as `head` may leave early.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            note(&format!("error: cannot write the report: {error}"));
            ExitCode::from(status.max(1))
        }
        _ => ExitCode::from(status),
    }
}

/// Writes a line to the standard error stream.
pub(crate) fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(line));
}

/// Replaces the line of progress, if someone is watching. An empty one clears it.
pub(crate) fn progress(line: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r\x1b[K{}", printable(line));
    }
}

/// `count` with its noun.
pub(crate) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Control characters, and those that break a line or turn text around.
fn is_disruptive(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn printable(text: &str) -> String {
    replace_disruptive(text, |out, c| out.extend(c.escape_default()))
}

pub(crate) fn json_line(value: &Value) -> String {
    // In compact JSON such characters occur only inside strings.
    let escape = |out: &mut String, c| write!(out, "\\u{:04x}", u32::from(c)).unwrap_or_default();
    replace_disruptive(&value.to_string(), escape) + "\n"
}

fn replace_disruptive(text: &str, escape: impl Fn(&mut String, char)) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if is_disruptive(c) { escape(&mut out, c) } else { out.push(c) }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    const WITH_CONTROLS: &str = "a\x1b[2J\r\n\u{7f}\u{9b}\u{202e}é";

    #[test]
    fn text_for_a_terminal_has_its_control_characters_spelt_out() {
        assert_eq!(printable(WITH_CONTROLS), r"a\u{1b}[2J\r\n\u{7f}\u{9b}\u{202e}é");
    }

    #[test]
    fn json_has_none_either_and_keeps_its_meaning() {
        let line = json_line(&json!({ "name": WITH_CONTROLS }));
        assert!(!line.trim_end().contains(is_disruptive), "{line:?}");
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["name"], WITH_CONTROLS);
    }
}
