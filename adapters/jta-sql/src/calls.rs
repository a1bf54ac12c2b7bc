//! The functions that a PostgreSQL branch's statements may have called by name.

use std::collections::BTreeSet;

use crate::Server;
use crate::lexer::{Lexer, Token};

/// The most names that a branch remembers. One with more is prepared.
const MAX_NAMES: usize = 512;

/// The statements that run no code but what they name, and what the relations that they lock hold.
const QUERIES: &[&str] = &[
    "SELECT",
    "WITH",
    "VALUES",
    "TABLE",
    "SHOW",
    "SET",
    "SAVEPOINT",
    "RELEASE",
    "ROLLBACK",
    "RESET",
    "DECLARE",
    "FETCH",
    "MOVE",
    "CLOSE",
    "COPY",
];

#[derive(Debug, Clone, Default)]
pub(crate) struct Calls {
    names: BTreeSet<String>,
    /// How many statements have run whose text does not show what they call, or was not seen.
    unknown: usize,
}

impl Calls {
    /// The names, if they are all that was called.
    pub(crate) fn names(&self) -> Option<impl Iterator<Item = &str>> {
        (self.unknown == 0).then(|| self.names.iter().map(String::as_str))
    }

    pub(crate) fn add(&mut self, sql: &str) {
        let names = &mut self.names;
        let known = self.unknown == 0
            && collect(Lexer::new(Server::Postgres, sql), names)
            && (!sql.contains('\\') || collect(Lexer::with_backslash_escapes(sql), names));
        if !known || names.len() > MAX_NAMES {
            self.add_hidden();
            self.names.clear();
        }
    }

    pub(crate) fn add_hidden(&mut self) {
        self.unknown = self.unknown.saturating_add(1);
    }

    /// Gives the text of the statement that was last added as hidden.
    pub(crate) fn reveal(&mut self, sql: &str) {
        self.unknown = self.unknown.saturating_sub(1);
        self.add(sql);
    }
}

/// Adds each name that precedes `(`, and each that follows `.`, for `t.f` may mean `f(t)`. Returns
/// whether that is all that the statements can call.
fn collect(lexer: Lexer<'_>, names: &mut BTreeSet<String>) -> bool {
    let (mut tokens, mut previous) = (lexer.peekable(), Token::Sign(b';'));
    while let Some(token) = tokens.next() {
        let starts_query = token.is_any(QUERIES) || matches!(token, Token::Sign(b'(' | b';'));
        // `U&"…"` spells a name in escapes.
        let escaped = previous == Token::Sign(b'&') && matches!(token, Token::Name(_));
        if previous == Token::Sign(b';') && !starts_query || escaped {
            return false;
        }
        if previous == Token::Sign(b'.') || tokens.peek() == Some(&Token::Sign(b'(')) {
            names.extend(match token {
                Token::Word(word) => Some(String::from_utf8_lossy(word).to_ascii_lowercase()),
                Token::Name(name) => Some(String::from_utf8_lossy(name).replace("\"\"", "\"")),
                _ => None,
            });
        }
        previous = token;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(sql: &str) -> Option<String> {
        let mut calls = Calls::default();
        calls.add(sql);
        calls.names().map(|names| names.collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn every_name_that_may_be_a_call_is_found() {
        assert_eq!(names(r#"SELECT F /* */ (a), t.g, "H""h"(), 'i()'"#).unwrap(), r#"H"h f g"#);
        assert_eq!(names(r"SELECT '\'', f() --'").unwrap(), "f");
    }

    #[test]
    fn only_queries_show_what_they_call() {
        for sql in ["CALL p()", "SELECT 1; DO ''", "EXECUTE q", r#"SELECT U&"\0066"()"#] {
            assert_eq!(names(sql), None, "{sql}");
        }
        let many: String = (0..=MAX_NAMES).map(|n| format!("SELECT f{n}();")).collect();
        assert_eq!(names(&many), None);
    }
}
