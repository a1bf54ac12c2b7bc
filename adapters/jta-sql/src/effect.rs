//! Reads the application's SQL for what it does to the transaction. Text gives the clear error, and
//! says when the server must be asked. It never proves what a procedure or dynamic SQL has done.

use crate::Server;
use crate::lexer::{Lexer, Token};

const PLAIN: &[&str] = &["SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH"];
/// The other statements of MySQL that neither open a transaction nor switch auto-commit off.
const STATELESS: &[&str] = &[
    "ALTER",
    "CREATE",
    "DESCRIBE",
    "DO",
    "DROP",
    "EXPLAIN",
    "RELEASE",
    "SAVEPOINT",
    "SHOW",
    "TABLE",
    "TRUNCATE",
    "USE",
    "VALUES",
];
/// The statements of PostgreSQL that take parameters or return rows of any type.
const TYPED: &[&str] = &["CALL", "EXECUTE", "FETCH", "MERGE", "TABLE", "VALUES"];
const END_OF_STATEMENT: Token<'static> = Token::Sign(b';');

/// What a message does to the transaction that it runs in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Effect {
    /// A statement that no branch may run.
    pub(crate) forbidden: Option<&'static str>,
    /// One of its statements begins a transaction.
    pub(crate) begins: bool,
    /// It ends a transaction, and begins none after that.
    pub(crate) ends: bool,
    /// From here on, text does not tell whether a transaction is open.
    pub(crate) leaves_autocommit: bool,
    /// It plainly writes or notifies, so asking the server for a read-only vote would be wasted or
    /// wrong.
    pub(crate) writes: bool,
    /// It is more than a single query or change of rows, so it may do what its text does not show.
    pub(crate) opaque: bool,
    /// Outside a branch, only the server can tell afterwards whether the session is in auto-commit.
    pub(crate) uncertain: bool,
    /// It ends a transaction in a way that MySQL's `completion_type` can change.
    pub(crate) may_chain: bool,
    /// A statement that no branch may run, if PostgreSQL takes a backslash for an escape.
    pub(crate) forbidden_if_escaped: Option<&'static str>,
    /// It may take parameters or return rows, and may run inside a transaction.
    pub(crate) query: bool,
    /// It only returns to savepoints and releases them.
    pub(crate) unwinds: bool,
    /// It takes a lock on MySQL that stops other sessions' writes until this one lets go.
    pub(crate) locks_server: bool,
}

/// The marks of one statement.
struct Outline<'a> {
    head: [Token<'a>; 3],
    chains: bool,
    never_chains: bool,
    notifies: bool,
    assigns_autocommit: bool,
    read_lock: bool,
}

impl Effect {
    pub(crate) fn of(server: Server, sql: &str) -> Self {
        let mut effect = Self::read(server, Lexer::new(server, sql));
        // Any semicolon counts, in case the server splits the text otherwise than we do.
        let several = sql.trim_end().trim_end_matches(';').contains(';');
        effect.opaque |= several || sql.contains("/*");
        let ambiguous = several && sql.contains('\\');
        if server == Server::MySql {
            let mentions = |word: &[u8]| {
                sql.as_bytes().windows(word.len()).any(|part| part.eq_ignore_ascii_case(word))
            };
            // A comment of this kind is run by some versions only.
            effect.uncertain |= ambiguous
                || effect.opaque
                    && [&b"/*!"[..], b"/*M!", b"autocommit", b"completion_type"]
                        .into_iter()
                        .any(mentions);
        } else if ambiguous {
            let escaped = Self::read(server, Lexer::with_backslash_escapes(sql));
            effect.uncertain = (escaped.begins, escaped.ends) != (effect.begins, effect.ends);
            effect.forbidden_if_escaped = escaped.forbidden;
        }
        effect
    }

    fn read(server: Server, lexer: Lexer<'_>) -> Self {
        let mut tokens = lexer.peekable();
        let first = tokens.peek().copied().unwrap_or(END_OF_STATEMENT);
        let mut effect = Self {
            opaque: !first.is_any(PLAIN),
            query: first.is_any(PLAIN) || first.is_any(TYPED) || first == Token::Sign(b'('),
            unwinds: true,
            ..Self::default()
        };
        while tokens.peek().is_some() {
            effect.add(server, &Outline::read(server, &mut tokens));
        }
        effect
    }

    fn add(&mut self, server: Server, statement: &Outline<'_>) {
        let [first, second, third] = statement.head;
        let postgres = server == Server::Postgres;
        let to_savepoint = second.is("TO") || third.is("TO");
        // In MySQL, BEGIN also opens a block of statements.
        let begins = first.is("BEGIN")
            && (postgres || second == END_OF_STATEMENT || second.is("WORK"))
            || first.is("START") && second.is("TRANSACTION");

        let ends = first.is_any(&["COMMIT", "ROLLBACK"]);
        self.unwinds &= first.is("RELEASE") || first.is("ROLLBACK") && to_savepoint;
        if !postgres {
            self.locks_server |= first.is("FLUSH") && statement.read_lock
                || first.is("BACKUP")
                || first.is("LOCK") && second.is("INSTANCE");
            self.may_chain |= ends && !statement.never_chains;
            self.uncertain |= !(begins
                || ends
                || first.is_any(PLAIN)
                || first.is_any(STATELESS)
                || first.is("SET") && !second.is("STATEMENT")
                || matches!(first, Token::Sign(b'(' | b';')));
        }

        let forbidden = if begins {
            self.begin();
            "BEGIN"
        } else if first.is("COMMIT") || postgres && first.is("END") {
            self.end(statement.chains);
            "COMMIT"
        } else if first.is("ROLLBACK") && !to_savepoint || postgres && first.is("ABORT") {
            self.end(statement.chains);
            "ROLLBACK"
        } else if postgres && first.is("PREPARE") && second.is("TRANSACTION") && !third.is("AS") {
            self.end(false);
            "PREPARE TRANSACTION"
        } else if !postgres && first.is("XA") && !second.is("RECOVER") {
            self.leaves_autocommit = true;
            "XA"
        } else if !postgres && first.is("SET") && statement.assigns_autocommit {
            self.leaves_autocommit = true;
            "SET autocommit"
        } else if postgres && statement.lifts_safeguard() {
            "a change to the session's transaction defaults"
        } else {
            self.writes |= statement.notifies
                || first.is_any(&["INSERT", "UPDATE", "DELETE", "MERGE", "NOTIFY", "LISTEN"]);
            return;
        };
        self.forbidden.get_or_insert(forbidden);
    }

    fn begin(&mut self) {
        (self.begins, self.ends) = (true, false);
    }

    fn end(&mut self, chains: bool) {
        if chains { self.begin() } else { self.ends = true }
    }
}

impl<'a> Outline<'a> {
    /// Takes the tokens of one statement.
    fn read(server: Server, tokens: impl Iterator<Item = Token<'a>>) -> Self {
        let head = [END_OF_STATEMENT; 3];
        let mut outline = Self {
            head,
            chains: false,
            never_chains: false,
            notifies: false,
            assigns_autocommit: false,
            read_lock: false,
        };
        let mut previous = END_OF_STATEMENT;
        // The body of a function in PostgreSQL, from BEGIN ATOMIC to END, has semicolons inside.
        let mut depth = 0_usize;
        for (index, token) in tokens.enumerate() {
            if token == END_OF_STATEMENT && depth == 0 {
                break;
            }
            if let Some(slot) = outline.head.get_mut(index) {
                *slot = token;
            }
            let opens_body = server == Server::Postgres
                && previous.is("BEGIN")
                && token.is("ATOMIC")
                && outline.head[0].is("CREATE");
            if opens_body || depth > 0 && token.is("CASE") {
                depth += 1;
            } else if token.is("END") {
                depth = depth.saturating_sub(1);
            }
            outline.chains |= previous.is("AND") && token.is("CHAIN");
            outline.never_chains |= previous.is("NO") && token.is("CHAIN");
            outline.read_lock |= previous.is("READ") && token.is("LOCK");
            outline.notifies |= token.is("pg_notify");
            outline.assigns_autocommit |=
                previous.is("autocommit") && matches!(token, Token::Sign(b'=' | b':'));
            previous = token;
        }
        outline
    }

    fn lifts_safeguard(&self) -> bool {
        let [first, second, third] = self.head;
        let guarded = ["default_transaction_read_only", "CHARACTERISTICS", "jta"];
        let name = if second.is_any(&["SESSION", "LOCAL"]) { third } else { second };
        first.is("RESET") && second.is("ALL")
            || first.is_any(&["SET", "RESET"]) && name.is_any(&guarded)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::Server::{MySql, Postgres};

    #[test]
    fn statements_that_control_a_transaction_are_found_wherever_they_stand() {
        for (server, sql, what) in [
            (Postgres, "  /* a /* nested */ comment */ Commit", "COMMIT"),
            (Postgres, "SELECT 'a\\'; END", "COMMIT"),
            (Postgres, "SELECT $1, a$b$ FROM t; -- why\rabort", "ROLLBACK"),
            (Postgres, "ROLLBACK AND CHAIN", "ROLLBACK"),
            (Postgres, "BEGIN ISOLATION LEVEL SERIALIZABLE", "BEGIN"),
            (Postgres, "PREPARE TRANSACTION 'x'", "PREPARE TRANSACTION"),
            (Postgres, "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; END", "COMMIT"),
            (MySql, "SELECT '\\\\'; COMMIT", "COMMIT"),
            (MySql, "SELECT 1--1; COMMIT", "COMMIT"),
            (MySql, "/* /* */ /*M!100500 ROLLBACK WORK */", "ROLLBACK"),
            (MySql, "# note\nbegin", "BEGIN"),
            (MySql, "SET @a = 1, SESSION autocommit := 0", "SET autocommit"),
            (MySql, "xa end 'x'", "XA"),
        ] {
            assert_eq!(Effect::of(server, sql).forbidden, Some(what), "{sql}");
        }
    }

    #[test]
    fn look_alikes_are_allowed() {
        for (server, sql) in [
            (Postgres, "SELECT '; COMMIT', E'\\'; COMMIT', 1 AS \"; COMMIT\" -- ; COMMIT"),
            (Postgres, "DO $body$ BEGIN PERFORM $$;$$; END $body$"),
            (Postgres, "ROLLBACK TO a; ROLLBACK TRANSACTION TO SAVEPOINT a"),
            (Postgres, "PREPARE transaction AS SELECT 1"),
            (
                Postgres,
                "CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END",
            ),
            (Postgres, "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"),
            (MySql, "SELECT '\\'; COMMIT', `; COMMIT` # ; COMMIT"),
            (MySql, "BEGIN NOT ATOMIC SELECT 1; END"),
            (MySql, "SET @was = @@autocommit"),
            (MySql, "UPDATE t SET autocommit = 1"),
            (MySql, "XA RECOVER"),
        ] {
            assert_eq!(Effect::of(server, sql).forbidden, None, "{sql}");
        }
    }

    #[test]
    fn the_last_control_statement_decides_whether_a_transaction_stays_open() {
        let ends = |sql| Effect::of(Postgres, sql).ends;
        assert!(ends("BEGIN; SELECT 1; COMMIT;") && ends("COMMIT AND NO CHAIN"));
        assert!(!ends("COMMIT; BEGIN") && !ends("COMMIT AND CHAIN") && !ends("ROLLBACK TO a"));
    }

    #[test]
    fn only_one_query_or_change_of_rows_is_plain() {
        let opaque = |sql| Effect::of(MySql, sql).opaque;
        assert!(!opaque("update t set a = 1;\n") && !opaque("SELECT f()"));
        assert!(
            opaque("CALL p()") && opaque("SELECT ';'") && opaque("/*!99999 SELECT */ CALL p()")
        );
    }

    #[test]
    fn the_server_is_asked_after_whatever_text_does_not_show() {
        let uncertain = |server, sql| Effect::of(server, sql).uncertain;
        for sql in ["CALL p()", "DO 1; EXECUTE s", "SET `AutoCommit` = 0", "LOCK TABLES t READ"] {
            assert!(uncertain(MySql, sql), "{sql}");
        }
        for sql in ["SELECT f() /* why */", "SET @a = 1; USE b;", "BEGIN", "COMMIT", "(SELECT 1)"] {
            assert!(!uncertain(MySql, sql), "{sql}");
        }
        assert!(uncertain(Postgres, r"SELECT '\''; BEGIN; --'"));
        assert!(!uncertain(Postgres, r"CALL p('\'); SELECT 1"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_text_hides_a_commit_that_comes_before_it(rest in r#"[$'"`\\/*#!;eM\-é 1\n]{0,24}"#) {
            for server in [Postgres, MySql] {
                let effect = Effect::of(server, &format!("COMMIT;{rest}"));
                prop_assert_eq!(effect.forbidden, Some("COMMIT"));
            }
        }
    }
}
