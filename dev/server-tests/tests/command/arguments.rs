//! The command line and the configuration file, right and wrong.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use jta_redb::RedbSource;

use crate::pair::Pair;
use crate::workdir::WorkDir;

const CONFIG: &str = "# Zürich\nlog = \"log\"\n\n[resources.a]\nurl = \"redb:a\"\n";

/// A log and the store `a`, in the folder `site`.
fn site() -> WorkDir {
    let dir = WorkDir::new();
    drop(jta_tm::Manager::open(dir.path("site/log")).unwrap());
    RedbSource::open(dir.path("site/a")).unwrap();
    dir
}

#[test]
fn a_wrong_call_exits_with_2_names_its_cause_and_creates_nothing() {
    let dir = WorkDir::new();
    for (line, cause) in [
        ("", "Usage"),
        ("dril", "drill"),
        ("drill --log log --threads 0", "--threads"),
        ("drill --log log --seconds 0", "zero"),
        ("drill --log log --seconds NaN", "expected seconds"),
        ("drill --log log --timeout 1e30", "expected seconds"),
        ("drill --log log --lease 5", "shared log"),
        ("drill --log log --acks no/such/folder", "cannot append"),
        ("drill --log log --last-resource z", "NAME of a resource"),
        ("drill --log log --last-resource a", "SQL database"),
        ("drill --log mysql://127.0.0.1/log", "a folder or a postgres://"),
        ("drill --log log --resource redb:a", "NAME=URL"),
        ("drill --log log --resource =redb:a", "name takes 1 to"),
        ("drill --log log --resource a=redb:", "path"),
        ("drill --log log --resource a=oracle://127.0.0.1", "must begin with"),
        ("drill --log log --resource a=postgres://127.0.0.1:port/x", "port"),
        ("drill --log log --resource a=redb:a --resource a=redb:b", "two resources are named"),
        ("drill --child", "own use"),
        ("recover --resource a=redb:a", "name the log"),
        ("recover --log log", "name the resources"),
        ("list", "name a log"),
        ("list --config absent.toml", "absent.toml"),
        ("show xyz --log log", "hexadecimal"),
        ("resolve ab --log log", "--commit"),
        ("resolve ab --commit --rollback", "cannot be used with"),
        ("log verify", "name the log"),
        ("check", "name the resources"),
        ("tck", "name one resource"),
        ("tck --resource redb:a --only nonesuch", "--only"),
        ("completions cmd", "possible values"),
    ] {
        dir.jta(line).exits(2).says(cause);
        assert!(dir.jta(&format!("{line} --json")).exits(2).json()["error"].is_string());
    }
    dir.spawn([OsStr::new("list"), OsStr::new("--log"), OsStr::from_bytes(b"\xff")]).end().exits(2);
    dir.spawn(["\x1b[2J"]).end().exits(2).hides("\x1b");
    assert!(!dir.path("log").exists() && !dir.path("a").exists());
}

#[test]
fn limits_hold_just_under_and_just_over() {
    let dir = site();
    // The refusal of `--lease` comes after the command line was accepted.
    for (option, under, over) in
        [("--threads", 1_024, 1_025), ("--seconds", 31_536_000, 31_536_001)]
    {
        dir.jta(&format!("drill --lease 1 {option} {under}")).exits(2).says("shared log");
        dir.jta(&format!("drill --lease 1 {option} {over}")).exits(2).says(&under.to_string());
    }
    for (extra, status) in [(0, 0), (1, 2)] {
        dir.jta(&format!("check --resource {}=redb:site/a", "n".repeat(255 + extra))).exits(status);
        dir.write(
            "site/jta.toml",
            CONFIG.to_owned() + &"#".repeat((1 << 20) - CONFIG.len() + extra),
        );
        dir.jta("check --config site/jta.toml").exits(status);
    }
}

#[test]
fn every_command_has_help_with_an_example_and_completions() {
    let dir = WorkDir::new();
    let scripts = ["bash", "zsh", "fish"].map(|shell| dir.jta(&format!("completions {shell}")));
    for command in ["drill", "recover", "list", "show", "resolve", "log verify", "check", "tck"] {
        dir.jta(&format!("{command} --help"))
            .exits(0)
            .says("Example")
            .says(&format!("\n  jta {command}"));
        for script in &scripts {
            script.exits(0).says(command.rsplit(' ').next().unwrap()).says("last-resource");
        }
    }
    dir.write("completions", &scripts[0].out);
    let mut bash = std::process::Command::new("bash");
    assert!(bash.arg("-n").arg(dir.path("completions")).status().unwrap().success());
    dir.jta("--version").exits(0).says(env!("CARGO_PKG_VERSION"));
}

#[test]
fn a_configuration_is_read_as_editors_save_it_and_its_paths_start_beside_it() {
    let dir = site();
    let windows = format!("\u{feff}{}", CONFIG.replace('\n', "\r\n"));
    let wide = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in
        [CONFIG.into(), windows.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
    {
        dir.write("site/jta.toml", bytes);
        dir.jta("recover --config site/jta.toml").exits(0);
    }
    dir.jta("--config site/jta.toml list --resource a=redb:other").exits(1).says("\"other\"");
    dir.jta("tck --config site/jta.toml --resource a --only xid").exits(0);
}

#[test]
fn a_fault_in_a_configuration_is_named_with_its_line() {
    let dir = site();
    for (text, message) in [
        ("\u{feff}log = 'log'\r\n\r\n[resource.a]\r\n", "line 3: unknown key \"resource\""),
        ("[resources.a]\nurl = 'redb:a'\npasword_env = 'X'", "line 3: unknown key \"pasword_env\""),
        ("[log]\nurl = 'log'\nlast_resource = true", "line 3: unknown key"),
        ("\n[resources.a]\n", "line 2: give exactly one of url and url_env"),
        ("[resources.a]\nurl_env = 'JTA_UNSET'", "line 2: the environment variable JTA_UNSET"),
        ("[resources.a]\nurl = 5", "line 2: expected a quoted string"),
        ("[resources.a]\n\nurl = 'ftp://x'", "line 3: resource \"a\": the URL must begin"),
        ("[resources.a]\nurl = 'redb:a'\nlast_resource = 'yes'", "line 3: last_resource is true"),
        ("[resources.a]\nurl = 'redb:a'\npassword_env = 'PATH'", "line 3: only a server"),
        ("[[resources]]\nurl = 'redb:a'", "line 1: write each resource as a table"),
        ("log = 'a'\nlog = 'b'", "line 2: duplicate key"),
    ] {
        dir.write("jta.toml", text);
        dir.jta("list --config jta.toml").exits(2).says(&format!("jta.toml: {message}"));
    }
    dir.write("jta.toml", b"log = 'log'\n# Z\xfcrich\n");
    dir.jta("list --config jta.toml").exits(2).says("line 2 is not UTF-8");
}

#[test]
fn a_character_that_cannot_be_seen_is_named_where_it_breaks_a_configuration() {
    let dir = site();
    for (text, found) in [
        ("\nlog\u{a0}= 'log'", "a no-break space (U+00A0) in column 4"),
        ("\nlog =\u{202f}'log'", "a no-break space (U+202F) in column 6"),
        ("\n\u{feff}log = 'log'", "a byte-order mark (U+FEFF) in column 1"),
        ("\nlog = \u{201c}log\u{201d}", "a curly quote (U+201C) in column 7"),
        ("[resources.a]\nurl = '\u{200b}redb:a'", "a zero-width space (U+200B) in column 8"),
        ("[resources.a]\nurl_env = 'PATH\u{3000}'", "an unusual space (U+3000) in column 16"),
    ] {
        dir.write("jta.toml", text);
        dir.jta("list --config jta.toml").exits(2).says("jta.toml: line 2: ").says(found);
    }
    dir.write("site/jta.toml", format!("# a\u{a0}comment\n{CONFIG}"));
    dir.jta("recover --config site/jta.toml").exits(0);
}

#[test]
fn sqlite_is_always_the_last_resource_and_only_a_drill_or_the_suite_creates_its_file() {
    let dir = site();
    dir.jta("check --resource sqlite:a.db").exits(1).says("there is no store");
    dir.jta("check --resource sqlite::memory:").exits(2).says("needs the path of a file");
    dir.jta("check --resource sqlite://a.db?mode=rwc").exits(2).says("takes only a path");
    let two = "--resource a=sqlite:a.db --resource b=postgres://127.0.0.1:1/b";
    dir.jta(&format!("drill {two} --last-resource b")).exits(2).says("SQLite cannot prepare");
    assert!(!dir.path("a.db").exists());
    dir.jta("tck --resource sqlite:a.db --only marker").exits(0);
    dir.jta("check --resource sqlite:a.db").exits(0).says("fit as a last resource");
}

#[test]
fn urls_work_as_people_paste_them() {
    let (dir, pair) = (site(), Pair::new());
    let [a, b] = pair.0.each_ref().map(|db| format!("127.0.0.1:{}/{}", db.port(), db.name()));
    for url in [
        format!("jdbc:postgresql://{a}?user=postgres"),
        format!("  POSTGRES://postgres@{a}\n"),
        format!("JDBC:MariaDB://{b}?user=root"),
        format!("\tMySQL://r%6Fot@{b} "),
        format!(" REDB://{} ", dir.path("site/a").display()),
    ] {
        for argument in [format!("a={url}"), format!(" a = {url}"), url] {
            dir.spawn(["check", "--resource", &argument]).end().exits(0);
        }
    }
    let log = format!(" jdbc:PostgreSQL://{a}?user=postgres ");
    dir.spawn(["drill", "--log", &log, "--kills", "0", "--seconds", "0.5"]).end().exits(0);
    assert_eq!(pair.0[0].number("SELECT count(*) FROM jta_log"), 1);
}
