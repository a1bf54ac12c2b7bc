use crate::Server;

/// A piece of SQL. Comments and white space are none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Token<'a> {
    Word(&'a [u8]),
    /// What stands between PostgreSQL's double quotes.
    Name(&'a [u8]),
    /// A string, or a quoted name of MySQL.
    Quoted,
    Sign(u8),
}

impl Token<'_> {
    pub(crate) fn is(self, keyword: &str) -> bool {
        matches!(self, Token::Word(word) if word.eq_ignore_ascii_case(keyword.as_bytes()))
    }

    pub(crate) fn is_any(self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.is(keyword))
    }
}

/// Splits SQL as the server does with its default settings.
pub(crate) struct Lexer<'a> {
    server: Server,
    backslash_escapes: bool,
    rest: &'a [u8],
}

impl<'a> Lexer<'a> {
    pub(crate) fn new(server: Server, sql: &'a str) -> Self {
        Self { server, backslash_escapes: server == Server::MySql, rest: sql.as_bytes() }
    }

    /// Splits SQL as PostgreSQL does with `standard_conforming_strings` off.
    pub(crate) fn with_backslash_escapes(sql: &'a str) -> Self {
        Self { backslash_escapes: true, ..Self::new(Server::Postgres, sql) }
    }

    fn advance(&mut self, count: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(count.min(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        self.advance(self.rest.iter().take_while(|&&byte| wanted(byte)).count())
    }

    fn skip_comment(&mut self) {
        self.advance(2);
        let mut depth = 1_usize;
        while depth > 0 {
            match self.rest {
                [] => return,
                [b'*', b'/', ..] => depth -= 1,
                [b'/', b'*', ..] if self.server == Server::Postgres => depth += 1,
                _ => {
                    self.advance(1);
                    continue;
                }
            }
            self.advance(2);
        }
    }

    fn quoted(&mut self, quote: u8, backslashes: bool) -> Token<'a> {
        self.advance(1);
        loop {
            match *self.rest {
                [b'\\', ..] if backslashes => self.advance(2),
                [first, second, ..] if first == quote && second == quote => self.advance(2),
                [first, ..] if first != quote => self.advance(1),
                _ => {
                    self.advance(1);
                    return Token::Quoted;
                }
            };
        }
    }

    fn name(&mut self) -> Token<'a> {
        let start = self.rest;
        self.quoted(b'"', false);
        let quoted = &start[1..start.len() - self.rest.len()];
        Token::Name(quoted.strip_suffix(b"\"").unwrap_or(quoted))
    }

    /// PostgreSQL's `$tag$ … $tag$`, or else the sign of a parameter.
    fn dollar(&mut self) -> Token<'a> {
        let name = self.rest[1..].iter().take_while(|&&byte| byte != b'$' && in_word(byte)).count();
        if self.rest.get(name + 1) != Some(&b'$') || self.rest[1].is_ascii_digit() {
            self.advance(1);
            return Token::Sign(b'$');
        }
        let tag = self.advance(name + 2);
        let end = self.rest.windows(tag.len()).position(|window| window == tag);
        self.advance(end.map_or(usize::MAX, |end| end + tag.len()));
        Token::Quoted
    }
}

/// Where each `?` that stands for a parameter is in a statement of MySQL.
pub fn mysql_placeholders(sql: &str) -> Vec<usize> {
    let (mut lexer, mut places) = (Lexer::new(Server::MySql, sql), Vec::new());
    while let Some(token) = lexer.next() {
        if token == Token::Sign(b'?') {
            places.push(sql.len() - lexer.rest.len() - 1);
        }
    }
    places
}

fn in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

impl<'a> Iterator for Lexer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let mysql = self.server == Server::MySql;
        let in_line = |byte| byte != b'\n' && (mysql || byte != b'\r');
        loop {
            match *self.rest {
                [] => return None,
                [..=b' ', ..] => _ = self.advance(1),
                [b'#', ..] | [b'-', b'-', ..=b' ', ..] if mysql => _ = self.take_while(in_line),
                [b'-', b'-', ..] if !mysql => _ = self.take_while(in_line),
                // MySQL runs what such a comment holds.
                [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..] if mysql => {
                    self.take_while(|byte| byte != b'!');
                    self.advance(1);
                    self.take_while(|byte| byte.is_ascii_digit());
                }
                [b'*', b'/', ..] if mysql => _ = self.advance(2),
                [b'/', b'*', ..] => self.skip_comment(),
                [b'"', ..] if !mysql => return Some(self.name()),
                [quote @ (b'\'' | b'"'), ..] => {
                    return Some(self.quoted(quote, self.backslash_escapes));
                }
                [b'`', ..] if mysql => return Some(self.quoted(b'`', false)),
                [b'e' | b'E', b'\'', ..] if !mysql => {
                    self.advance(1);
                    return Some(self.quoted(b'\'', true));
                }
                [b'$', ..] if !mysql => return Some(self.dollar()),
                [byte, ..] if in_word(byte) => return Some(Token::Word(self.take_while(in_word))),
                [byte, ..] => {
                    self.advance(1);
                    return Some(Token::Sign(byte));
                }
            }
        }
    }
}
