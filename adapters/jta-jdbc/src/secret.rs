//! Keeping passwords out of what a driver says. Drivers repeat URLs in their messages.

use percent_encoding::percent_decode_str;

const MAX_SECRETS: usize = 256;
const MAX_SHORT_SECRET: usize = 3;
const SECRET_NAMES: [&str; 6] = ["password", "passwd", "pwd", "secret", "token", "encryptionkey"];

/// The latest secrets, with the newest last.
#[derive(Clone, Default)]
pub(crate) struct Secrets(Vec<String>);

impl Secrets {
    pub(crate) fn add(&mut self, secret: &str) {
        self.0.retain(|known| known != secret);
        if !secret.is_empty() {
            self.0.push(secret.to_owned());
        }
        self.0.drain(..self.0.len().saturating_sub(MAX_SECRETS));
    }

    pub(crate) fn extend(&mut self, other: &Self) {
        other.0.iter().for_each(|secret| self.add(secret));
    }

    pub(crate) fn add_property(&mut self, name: &str, value: &str) {
        let name = name.to_ascii_lowercase();
        if SECRET_NAMES.iter().any(|secret| name.contains(secret)) {
            self.add(value);
            self.add(value.trim_matches(['{', '}', '"', '\'', ' ']));
            self.add(&percent_decode_str(value).decode_utf8_lossy());
        }
    }

    /// Drivers differ in what ends a value, so each reading of the URL counts.
    pub(crate) fn add_url(&mut self, url: &str) {
        for (at, _) in url.match_indices('=') {
            let name = url[..at].rsplit([';', '&', '?', ':', '/', '=']).next().unwrap_or_default();
            for end in [';', '&', '}'] {
                self.add_property(name, url[at + 1..].split(end).next().unwrap_or_default());
            }
        }
        // As in //user:password@host, and in Oracle's user/password@host.
        if let Some((login, _)) = url.rsplit_once('@') {
            let split = match login.split_once("//") {
                Some((_, login)) => login.split_once(':').filter(|(user, _)| !user.contains('/')),
                None => login.split_once('/'),
            };
            self.add_property("password", split.map_or("", |(_, password)| password));
        }
    }

    pub(crate) fn hide(&self, text: &str) -> String {
        let mut longest_first: Vec<_> = self.0.iter().collect();
        longest_first.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        longest_first.into_iter().fold(text.to_owned(), |text, secret| mask(&text, secret))
    }
}

/// A short secret is masked only where it is a word of its own. Gaps in other words would spell it.
fn mask(text: &str, secret: &str) -> String {
    if secret.len() > MAX_SHORT_SECRET {
        return text.replace(secret, "***");
    }
    let (mut masked, mut copied) = (String::new(), 0);
    for (start, _) in text.match_indices(secret) {
        let end = start + secret.len();
        let (before, after) = (&text[..start], &text[end..]);
        if !before.ends_with(char::is_alphanumeric) && !after.starts_with(char::is_alphanumeric) {
            masked = masked + &text[copied..start] + "***";
            copied = end;
        }
    }
    masked + &text[copied..]
}

#[cfg(test)]
mod tests {
    use super::Secrets;

    #[test]
    fn a_password_is_hidden_wherever_a_url_holds_it() {
        for (url, hidden) in [
            ("jdbc:derby:db;user=app;password=s&3;x=1", "jdbc:derby:db;user=app;password=***"),
            ("jdbc:derby:db;bootPassword=s3cret", "jdbc:derby:db;bootPassword=***"),
            ("jdbc:postgresql://h/db?password=s;3&x=1", "jdbc:postgresql://h/db?password=***"),
            ("jdbc:sqlserver://h;PWD={s3;cret}", "jdbc:sqlserver://h;PWD=***"),
            ("jdbc:mysql://app:s3@cret@h/db", "jdbc:mysql://app:***@h/db"),
            ("jdbc:oracle:thin:app/s3cret@h:1521:db", "jdbc:oracle:thin:app/***@h:1521:db"),
            ("jdbc:h2:./db;USER=app", "jdbc:h2:./db;USER=app"),
        ] {
            let mut secrets = Secrets::default();
            secrets.add_url(url);
            assert_eq!(secrets.hide(url), hidden);
        }
    }

    #[test]
    fn a_password_is_hidden_in_its_decoded_form() {
        let mut secrets = Secrets::default();
        secrets.add_url("jdbc:postgresql://h/db?password=s3%20cret&x=1");
        assert_eq!(secrets.hide("bad login s3 cret"), "bad login ***");
    }
}
