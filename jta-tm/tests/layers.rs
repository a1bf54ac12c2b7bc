//! The crate's layers hold: each uses only those below it, and no modules use each other in a cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the bottom up. The empty name is `lib.rs`.
const LAYERS: [&str; 9] =
    ["config", "limits", "platform", "protocol", "io", "recovery", "transaction", "api", ""];

/// The source of each file, by its module's path, such as `io::job`.
type Sources = BTreeMap<String, String>;

fn join(module: &str, name: &str) -> String {
    if module.is_empty() { name.to_owned() } else { format!("{module}::{name}") }
}

fn parent(module: &str) -> &str {
    module.rsplit_once("::").map_or("", |(parent, _)| parent)
}

fn layer(module: &str) -> &str {
    module.split("::").next().unwrap()
}

fn read(folder: &Path, module: &str, sources: &mut Sources) {
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        if path.is_dir() {
            read(&path, &join(module, name), sources);
        } else {
            let own =
                if ["lib", "mod"].contains(&name) { module.into() } else { join(module, name) };
            sources.insert(own, std::fs::read_to_string(&path).unwrap());
        }
    }
}

fn sources() -> Sources {
    let mut sources = Sources::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut sources);
    sources
}

/// What one file mentions, in its macro calls too.
#[derive(Default)]
struct Mentions {
    /// Every path into this crate, from its root.
    paths: BTreeSet<String>,
    defined_types: BTreeSet<String>,
    /// The types that it gives inherent methods.
    extended_types: BTreeSet<String>,
}

impl Mentions {
    fn scan(&mut self, stream: TokenStream, module: &str, sources: &Sources) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let text = |at: usize| match tokens.get(at) {
            Some(TokenTree::Group(_)) | None => String::new(),
            Some(token) => token.to_string(),
        };
        for (at, token) in tokens.iter().enumerate() {
            let back = |steps| text(at.wrapping_sub(steps));
            let starts_path = text(at + 1) == ":" && text(at + 2) == ":" && back(2) != ":";
            match (token, &*text(at)) {
                (TokenTree::Group(group), _) if back(2) == "mod" => {
                    self.scan(group.stream(), &join(module, &back(1)), sources);
                }
                (TokenTree::Group(group), _) => self.scan(group.stream(), module, sources),
                (_, "struct" | "enum") => drop(self.defined_types.insert(text(at + 1))),
                (_, "impl") if ["", ";", "}"].contains(&&*back(1)) => self.scan_impl(&tokens[at..]),
                (_, "crate" | "super" | "self") if starts_path => {
                    self.follow(&tokens[at..], module)
                }
                (_, child) if starts_path && sources.contains_key(&join(module, child)) => {
                    self.follow(&tokens[at..], module);
                }
                _ => {}
            }
        }
    }

    /// Adds the path that `tokens` begin with, or each path of a `use` with braces.
    fn follow(&mut self, tokens: &[TokenTree], from: &str) {
        let mut path = from.to_owned();
        for step in tokens.chunks(3) {
            match &step[0] {
                TokenTree::Ident(name) if name == "crate" => path.clear(),
                TokenTree::Ident(name) if name == "super" => path = parent(&path).to_owned(),
                TokenTree::Ident(name) if name != "self" => path = join(&path, &name.to_string()),
                TokenTree::Group(list) if list.delimiter() == Delimiter::Brace => {
                    let list: Vec<_> = list.stream().into_iter().collect();
                    let items = list.split(|token| token.to_string() == ",");
                    return items
                        .filter(|item| !item.is_empty())
                        .for_each(|i| self.follow(i, &path));
                }
                _ => {}
            }
            if step.len() < 3 || step[1..].iter().any(|token| token.to_string() != ":") {
                break;
            }
        }
        self.paths.insert(path);
    }

    fn scan_impl(&mut self, tokens: &[TokenTree]) {
        let (mut depth, mut last_name) = (0, None);
        for token in tokens {
            match (token, &*token.to_string()) {
                (TokenTree::Group(body), _) if body.delimiter() == Delimiter::Brace => break,
                (_, "where") => break,
                (_, "for") if depth == 0 => return,
                (_, "<") => depth += 1,
                (_, ">") => depth = 0.max(depth - 1),
                (TokenTree::Ident(_), name) if depth == 0 => last_name = Some(name.to_owned()),
                _ => {}
            }
        }
        self.extended_types.extend(last_name);
    }
}

/// A way from the last module of `way` back to its first.
fn find_cycle<'a>(
    uses: &BTreeMap<&'a str, BTreeSet<&'a str>>,
    way: &mut Vec<&'a str>,
    seen: &mut BTreeSet<&'a str>,
) -> bool {
    for next in &uses[way[way.len() - 1]] {
        way.push(next);
        if *next == way[0] || (seen.insert(next) && find_cycle(uses, way, seen)) {
            return true;
        }
        way.pop();
    }
    false
}

fn violations(sources: &Sources) -> Vec<String> {
    let scan = |module: &str| {
        let mut mentions = Mentions::default();
        mentions.scan(sources[module].parse().unwrap(), module, sources);
        mentions
    };
    let files: BTreeMap<_, _> = sources.keys().map(|module| (&**module, scan(module))).collect();
    let file_of = |mut path: &str| loop {
        match sources.get_key_value(path) {
            Some((module, _)) => break module.as_str(),
            None => path = parent(path),
        }
    };
    let height = |module| LAYERS.iter().position(|name| *name == layer(module));
    let (mut found, mut uses) = (Vec::new(), BTreeMap::new());
    for (&module, mentions) in &files {
        let used = mentions.paths.iter().map(|path| file_of(path));
        let used: BTreeSet<_> = used.filter(|used| *used != module).collect();
        if height(module).is_none() {
            found.push(format!("{module} is in no layer"));
        }
        for used in used.iter().filter(|used| height(used) > height(module)) {
            found.push(format!("{module} uses crate::{used}, which is above it"));
        }
        // A lower layer could call such a method without naming the layer that it is in.
        for name in &mentions.extended_types {
            let mut own_layer = files.iter().filter(|(other, _)| layer(other) == layer(module));
            if !own_layer.any(|(_, other)| other.defined_types.contains(name)) {
                found.push(format!("{module} adds methods to {name}, which is of another layer"));
            }
        }
        uses.insert(module, used);
    }
    for module in uses.keys() {
        let mut way = vec![*module];
        if find_cycle(&uses, &mut way, &mut BTreeSet::new()) {
            found.push(format!("a cycle: {}", way.join(" -> ")));
        }
    }
    found
}

#[test]
fn each_layer_uses_only_those_below_it_and_no_modules_form_a_cycle() {
    assert_eq!(violations(&sources()), [""; 0]);
}

#[test]
fn each_way_of_breaking_the_layers_is_found() {
    let rows = [
        (
            "io::job",
            "use crate::recovery::Entry;",
            "io::job uses crate::recovery, which is above it",
        ),
        ("io::job", "use crate::{limits::X, api::{Guard, Scope}};", "io::job uses crate::api,"),
        (
            "io::job",
            "fn f() { log!(super::super::transaction::Tx::X) }",
            "uses crate::transaction,",
        ),
        ("io::job", "mod inner { use crate::Manager; }", "io::job uses crate::, which is above it"),
        ("io::job", "use super::resource::Resource;", "a cycle: io::job -> io::resource -> "),
        ("io::job", "use super::Resource;", "a cycle: io::job -> io -> "),
        ("api::guard", "impl<'a> Dispatcher<'a> {}", "api::guard adds methods to Dispatcher,"),
        ("utils", "", "utils is in no layer"),
    ];
    for (module, addition, expected) in rows {
        let mut sources = sources();
        sources.entry(module.to_owned()).or_default().push_str(addition);
        let found = violations(&sources);
        assert!(found.iter().any(|line| line.contains(expected)), "{addition}: {found:#?}");
    }
}
