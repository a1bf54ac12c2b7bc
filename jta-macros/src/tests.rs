//! What each mistake is told, and where. The tests of `jta-tm` run what the attribute writes.

use crate::expand::expand;
use crate::mistake::Mistake;

const FUNCTION: &str = "fn place(&self) -> Result<(), Error> { Ok(()) }";

#[track_caller]
fn assert_refused(arguments: &str, item: &str, place: &str, words: &str) {
    match expand(arguments.parse().unwrap(), item.parse().unwrap()) {
        Err(Mistake::At(tokens, message)) => {
            assert_eq!(tokens.to_string(), place, "{message}");
            assert!(message.contains(words), "{message}");
        }
        other => panic!("{arguments} on {item}: {other:?}"),
    }
}

#[test]
fn a_wrong_argument_is_pointed_at() {
    assert_refused("", FUNCTION, "", "name the manager");
    assert_refused("self.tm", FUNCTION, "self . tm", "`manager = self.tm`");
    for (arguments, place, words) in [
        ("retry = 3", "retry", "unknown argument"),
        ("retries", "retries", "as in `retries = 3`"),
        ("read_only = false", "read_only", "as in `read_only`"),
        ("manager = other", "manager", "given twice"),
        ("attribute = Requires", "Requires", "there are Required, RequiresNew"),
        ("attribute = \"Nested\"", "\"Nested\"", "without quotes"),
        ("isolation_level = 2", "2", "`IsolationLevel`"),
        ("timeout = 5", "5", "Duration::from_secs(5)"),
        ("retries = 1, attribute = Mandatory", "retries", "never begins"),
        ("attribute = Supports, timeout = LIMIT", "timeout", "never begins"),
        ("attribute = Attribute::Never, read_only", "read_only", "never runs in"),
    ] {
        assert_refused(&format!("manager = tm, {arguments}"), FUNCTION, place, words);
    }
}

#[test]
fn a_wrong_item_is_pointed_at() {
    for (item, place, words) in [
        ("struct Shop;", "struct", "only a function"),
        ("impl Shop { fn place() {} }", "impl", "only a function"),
        ("fn place(&self) -> Result<(), Error>;", "place", "mark its implementations"),
        ("async fn place() {}", "place", "must return a `Result`"),
        ("const fn place() -> Result<(), Error> { Ok(()) }", "const", "`const fn`"),
        ("fn place(mut self) -> Result<(), Error> { Ok(()) }", "mut self", "clone it in the body"),
    ] {
        assert_refused("manager = tm, retries = 1", item, place, words);
    }
}
