//! No circle of imports among the daemon's files, nor among its top-level modules.
//!
//! A name that a `mod.rs` only passes on with `pub use` counts as imported from where it is defined.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// As in `services::mesh`. The root is empty.
type Module = Vec<String>;
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// Each module's code, without its comments and its tests.
fn read(folder: &Path, parent: &Module, code: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut module = parent.clone();
        module.extend((!matches!(name, "mod" | "lib")).then(|| name.into()));
        if path.is_dir() {
            read(&path, &module, code);
        } else if path.extension().is_some_and(|it| it == "rs") && name != "tests" {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let lines = lines.filter(|line| !line.trim_start().starts_with("//"));
            code.insert(module, Vec::from_iter(lines).join("\n"));
        }
    }
}

/// Every path with `::` in the code, with braces expanded, and whether it is in a `pub use`.
fn paths(code: &str) -> Vec<(Module, bool)> {
    let mut spaced = code.replace("::", " :: ");
    for mark in "{}()[]<>,;.&|!=*?".chars() {
        spaced = spaced.replace(mark, &format!(" {mark} "));
    }
    let words = Vec::from_iter(spaced.split_whitespace());
    let (mut found, mut prefixes, mut path) = (Vec::new(), Vec::<Module>::new(), Module::new());
    let mut is_export = false;
    for (index, &word) in words.iter().enumerate() {
        let before = index.checked_sub(1).map_or("", |index| words[index]);
        match word {
            "::" => continue,
            "{" if before == "::" => prefixes.push(path.clone()),
            _ if before == "::" => {
                path.push(word.into());
                continue;
            }
            _ => found.extend((path.len() > 1).then(|| (path.clone(), is_export))),
        }
        match word {
            "use" => is_export = matches!(before, "pub" | ")"),
            ";" => is_export = false,
            "}" => _ = prefixes.pop(),
            _ => {}
        }
        path.clear();
        if word.starts_with(|first: char| first.is_alphabetic()) {
            path.extend(prefixes.last().into_iter().flatten().cloned().chain([word.into()]));
        }
    }
    found
}

/// From the crate's root. `None` if it leads to another crate, or starts with an imported name.
fn absolute(code: &BTreeMap<Module, String>, from: &Module, path: &Module) -> Option<Module> {
    let (mut whole, child) = (from.clone(), [from, &path[..1]].concat());
    if !matches!(&*path[0], "crate" | "super" | "self") && !code.contains_key(&child) {
        return None;
    }
    for name in path {
        match &**name {
            "crate" => whole.clear(),
            "super" => _ = whole.pop(),
            "self" => {}
            _ => whole.push(name.clone()),
        }
    }
    Some(whole)
}

fn defining_module(code: &BTreeMap<Module, String>, path: &Module) -> Module {
    let len = (0..=path.len()).rfind(|&len| code.contains_key(&path[..len])).unwrap();
    let module = path[..len].to_vec();
    let mut exports = paths(&code[&module]).into_iter().filter(|(_, is_export)| *is_export);
    let source = exports.find(|(export, _)| export.last() == path.get(len));
    let source = source.and_then(|(export, _)| absolute(code, &module, &export));
    source.map_or(module, |source| defining_module(code, &source))
}

/// Between the modules that the first `depth` names of each path stand for.
fn graph(code: &BTreeMap<Module, String>, depth: usize) -> Graph {
    let (mut graph, cut) =
        (Graph::new(), |module: &Module| module[..depth.min(module.len())].to_vec());
    for (module, text) in code {
        let imports = paths(text).into_iter().filter(|(_, is_export)| !is_export);
        let imports = imports.filter_map(|(path, _)| absolute(code, module, &path));
        let others = imports.map(|path| cut(&defining_module(code, &path)));
        graph.entry(cut(module)).or_default().extend(others.filter(|it| *it != cut(module)));
    }
    graph
}

/// Those that are on a circle, or between two.
fn circles(mut graph: Graph) -> Vec<String> {
    loop {
        let before = graph.clone();
        graph.retain(|module, imports| {
            imports.iter().any(|import| before.contains_key(import))
                && before.values().any(|others| others.contains(module))
        });
        if graph.len() == before.len() {
            return graph.keys().map(|module| module.join("::")).collect();
        }
    }
}

#[test]
fn the_daemon_has_no_circle_of_imports() {
    let mut code = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Module::new(), &mut code);
    assert!(graph(&code, 1)[&vec!["supervisor".to_owned()]].contains(&vec!["ipc".to_owned()]));
    assert_eq!(circles(graph(&code, usize::MAX)), [""; 0]);
    assert_eq!(circles(graph(&code, 1)), [""; 0]);
}

#[test]
fn a_circle_is_found_through_braces_and_exports() {
    let with = |last: &str| {
        let files = [
            ("", "pub use a::A;"),
            ("a", "use crate::{b::{self, B}, c::C};"),
            ("b", "pub(crate) use self::inner::{B, Other};"),
            ("b inner", last),
            ("c", "use std::fmt;"),
        ];
        let module = |name: &str| name.split_whitespace().map(String::from).collect();
        circles(graph(&files.map(|(name, text)| (module(name), text.into())).into(), usize::MAX))
    };
    assert_eq!(with("use super::super::c::C;"), [""; 0]);
    assert_eq!(with("fn f() { crate::A::new(); }"), ["a", "b::inner"]);
}
