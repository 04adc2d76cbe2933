//! Holds the shape of the source: the order of its layers, no circle of imports, and a sentence on
//! each type. docs/architecture.md describes the layers.
#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking too")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the outside in. Each may import only from those after it.
const LAYERS: [(&str, &[&str]); 2] = [
    (
        "",
        &[
            "internals",
            "cli",
            "demo",
            "server",
            "explain",
            "backend",
            "gate",
            "config",
            "login",
            "rate",
            "mint",
            "grant",
            "policy",
            "tenant",
            "token",
            "files",
            "refusal",
            "sync",
            "base",
        ],
    ),
    (
        "server",
        &[
            "gateway",
            "listen",
            "console",
            "forward_auth",
            "request",
            "endpoints",
            "state",
            "proxy",
            "telemetry",
            "answer",
            "connections",
            "inbound",
        ],
    ),
];

/// A path from the crate's root, such as `["server", "proxy"]`.
type Module = Vec<String>;
/// For each folder, which of its files and folders import from which others.
type Imports = BTreeMap<Module, BTreeSet<(String, String)>>;

struct Source(BTreeMap<Module, String>);

#[test]
fn each_layer_imports_only_from_those_below_it() {
    let source = Source::of_the_crate();
    let imports = source.imports();
    for (folder, order) in LAYERS {
        let folder = module(folder);
        let children = source.0.keys().filter_map(|path| path.strip_prefix(&folder[..])?.first());
        assert_eq!(
            children.map(String::as_str).collect::<BTreeSet<_>>(),
            order.iter().copied().collect()
        );
        let rank = |name: &String| order.iter().position(|layer| layer == name);
        let upwards: Vec<_> =
            imports[&folder].iter().filter(|(from, to)| rank(from) > rank(to)).collect();
        assert!(upwards.is_empty(), "in {folder:?}, these import from above: {upwards:?}");
    }
}

#[test]
fn no_files_or_folders_import_each_other_in_a_circle() {
    assert_eq!(circles(Source::of_the_crate().imports()), Imports::new());
}

#[test]
fn a_circle_is_found_through_a_folder_and_its_exports() {
    let files = [
        ("", "mod a; mod b; mod c;"),
        ("a", "use crate::{b::{Inner as Other}, c};"),
        ("b", "mod inner;\npub use inner::Inner;"),
        ("b::inner", "fn f() { super::super::a::g() }"),
        ("c", "// use crate::a;"),
    ];
    let source =
        Source(files.into_iter().map(|(path, text)| (module(path), text.to_owned())).collect());
    let expected = [("a".into(), "b".into()), ("b".into(), "a".into())];
    assert_eq!(circles(source.imports()), [(Module::new(), expected.into())].into());
}

#[test]
fn each_type_that_other_files_can_use_says_what_it_is() {
    let mut bare = Vec::new();
    for (path, text) in &Source::of_the_crate().0 {
        let mut has_comment = false;
        let mut is_in_attribute = false;
        for line in text.lines() {
            let words: Vec<_> = line.split(' ').take(3).collect();
            if let [visibility, "struct" | "enum" | "trait" | "type", name] = words[..]
                && visibility.starts_with("pub")
                && !has_comment
            {
                bare.push(format!("{}::{name}", path.join("::")));
            }
            is_in_attribute |= line.starts_with("#[");
            has_comment = line.starts_with("///")
                || has_comment && (is_in_attribute || line.starts_with("//"));
            is_in_attribute &= !line.ends_with(']');
        }
    }
    assert_eq!(bare, [""; 0]);
}

/// The imports that are left once all that begin or end nowhere are taken away.
fn circles(mut imports: Imports) -> Imports {
    for edges in imports.values_mut() {
        loop {
            let before = edges.clone();
            edges.retain(|(from, to)| {
                before.iter().any(|edge| edge.1 == *from) && before.iter().any(|edge| edge.0 == *to)
            });
            if *edges == before {
                break;
            }
        }
    }
    imports.retain(|_, edges| !edges.is_empty());
    imports
}

fn module(path: &str) -> Module {
    path.split("::").filter(|name| !name.is_empty()).map(String::from).collect()
}

impl Source {
    fn of_the_crate() -> Self {
        let mut source = Self(BTreeMap::new());
        source.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
        source
    }

    fn read(&mut self, folder: &Path, parent: &[String]) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let own = if ["mod", "lib"].contains(&name) {
                parent.to_vec()
            } else {
                [parent, &[name.to_owned()]].concat()
            };
            if path.is_dir() {
                self.read(&path, &own);
            } else if path.extension().unwrap() == "rs" && name != "main" {
                self.0.insert(own, std::fs::read_to_string(&path).unwrap());
            }
        }
    }

    /// A folder's own `mod.rs` and its files are one unit, so only imports between siblings count.
    fn imports(&self) -> Imports {
        let mut imports = Imports::new();
        for (from, text) in &self.0 {
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let code: Vec<_> =
                code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
            for path in paths_after(&code.join("\n"), &["crate::", "super::"]) {
                let to = self.resolve(from, &path);
                let shared =
                    from.iter().zip(&to).take_while(|(ours, theirs)| ours == theirs).count();
                if let (Some(ours), Some(theirs)) = (from.get(shared), to.get(shared)) {
                    imports
                        .entry(from[..shared].to_vec())
                        .or_default()
                        .insert((ours.clone(), theirs.clone()));
                }
            }
        }
        imports
    }

    /// The file that defines what a path names.
    fn resolve(&self, from: &[String], path: &[String]) -> Module {
        let mut at = from.to_vec();
        for name in path {
            match name.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.0.contains_key(&[&at[..], std::slice::from_ref(name)].concat()) => {
                    at.push(name.clone())
                }
                _ => {
                    let imported = paths_after(&self.0[&at], &["use "])
                        .into_iter()
                        .find(|path| path.last() == Some(name));
                    return match imported {
                        Some(path) if at != from => self.resolve(&at, &path),
                        _ => at,
                    };
                }
            }
        }
        at
    }
}

/// Each path that begins with one of `starts`, with its braces written out.
fn paths_after(code: &str, starts: &[&str]) -> Vec<Module> {
    let mut paths = Vec::new();
    for (at, start) in starts.iter().flat_map(|start| code.match_indices(start)) {
        if !code[..at].ends_with(|before: char| before == ':' || before.is_alphanumeric()) {
            let mut rest = &code[at + if start == "use " { start.len() } else { 0 }..];
            read_path(&mut rest, Module::new(), &mut paths);
        }
    }
    paths
}

fn read_path(rest: &mut &str, mut path: Module, paths: &mut Vec<Module>) {
    loop {
        *rest = rest.trim_start();
        if let Some(list) = rest.strip_prefix('{') {
            *rest = list;
            while !rest.trim_start().starts_with('}') {
                read_path(rest, path.clone(), paths);
                *rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
            }
            *rest = &rest.trim_start()[1..];
            return;
        }
        let (name, after) = rest
            .split_at(rest.find(|c: char| c != '_' && !c.is_alphanumeric()).unwrap_or(rest.len()));
        path.push(name.to_owned());
        *rest = after.strip_prefix("::").unwrap_or(after);
        if !after.starts_with("::") {
            return paths.push(path);
        }
    }
}
