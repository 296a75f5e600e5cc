//! The layers of `src/`, as `docs/architecture.md` draws them, and the two of `regtest/src/`.
//! This reads the source and runs no node.

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// From the top down. A module may name only those in rows below its own.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["api::rpc", "api::zmq"],
    &["node"],
    &[
        "net",
        "wallet",
        "tools::import",
        "tools::light",
        "tools::shape",
    ],
    &["engine"],
    &["snapshot", "history"],
    &["chain"],
    &["store", "mempool"],
    &["consensus", "formats", "config"],
    &["base"],
];

/// Files that only list modules of the table.
const LISTS: &[&str] = &["main.rs", "api/mod.rs", "tools/mod.rs"];

type ModulePath = Vec<String>;

/// The row and the name of the table's module that holds `path`.
fn place(path: &[String]) -> Option<(usize, &'static str)> {
    let holds = |name: &&&str| {
        let name: Vec<&str> = name.split("::").collect();
        path.get(..name.len()).is_some_and(|start| start == name)
    };
    let mut rows = LAYERS.iter().enumerate();
    rows.find_map(|(row, names)| Some((row, *names.iter().find(holds)?)))
}

/// Every path in `code` that starts with `crate` or `super`, from the crate's root. `module` holds
/// the code. Macros' arguments count, while comments and strings do not.
fn paths_in(code: TokenStream, module: &[String]) -> Vec<ModulePath> {
    let tokens: Vec<TokenTree> = code.into_iter().collect();
    let mut paths = Vec::new();
    let mut rest = tokens.as_slice();
    loop {
        rest = match rest {
            [] => return paths,
            [TokenTree::Ident(word), TokenTree::Punct(colon), ..]
                if (word == "crate" || word == "super") && colon.as_char() == ':' =>
            {
                read_path(rest, module.to_vec(), &mut paths)
            }
            [
                TokenTree::Ident(word),
                TokenTree::Ident(name),
                TokenTree::Group(body),
                rest @ ..,
            ] if word == "mod" => {
                paths.extend(paths_in(
                    body.stream(),
                    &[module, &[name.to_string()]].concat(),
                ));
                rest
            }
            [TokenTree::Group(group), rest @ ..] => {
                paths.extend(paths_in(group.stream(), module));
                rest
            }
            [_, rest @ ..] => rest,
        };
    }
}

/// Reads one path, or one tree of them, onto `path`. Returns the tokens after it.
fn read_path<'a>(
    tokens: &'a [TokenTree],
    mut path: ModulePath,
    paths: &mut Vec<ModulePath>,
) -> &'a [TokenTree] {
    let is = |token: &TokenTree, mark| matches!(token, TokenTree::Punct(p) if p.as_char() == mark);
    let Some((first, rest)) = tokens.split_first() else {
        return tokens;
    };
    match first {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
            let inner: Vec<TokenTree> = group.stream().into_iter().collect();
            for branch in inner.split(|token| is(token, ',')) {
                read_path(branch, path.clone(), paths);
            }
            return rest;
        }
        TokenTree::Ident(word) if word == "crate" => path.clear(),
        TokenTree::Ident(word) if word == "super" => drop(path.pop()),
        other => path.push(other.to_string()),
    }
    match rest {
        [a, b, rest @ ..] if is(a, ':') && is(b, ':') => read_path(rest, path, paths),
        _ => {
            paths.push(path);
            rest
        }
    }
}

fn module_of(file: &str) -> ModulePath {
    let name = file.trim_end_matches(".rs").trim_end_matches("/mod");
    name.split('/').map(String::from).collect()
}

/// What is wrong with `code`, as the file `file` below `src/`.
fn faults(file: &str, code: &str) -> Vec<String> {
    let module = module_of(file);
    let Some((row, own)) = place(&module).filter(|_| file.contains('/')) else {
        return vec![format!("{file} lies in no layer's folder")];
    };
    let fault = |path: &ModulePath| {
        let direction = match place(path) {
            Some((other, name)) if other > row || name == own => return None,
            Some((other, _)) if other == row => "sideways",
            Some(_) => "upward",
            None => "into no layer",
        };
        Some(format!("{file}: {} points {direction}", path.join("::")))
    };
    let paths = paths_in(code.parse().expect("the file is Rust"), &module);
    paths.iter().filter_map(fault).collect()
}

/// What is wrong with `code`, as the file `file` below `regtest/src/`. The crate's root re-exports
/// the experiments, so the harness may not name that either.
fn regtest_faults(file: &str, code: &str) -> Vec<String> {
    if file == "lib.rs" || file.starts_with("experiments/") {
        return Vec::new();
    }
    if !file.starts_with("harness/") {
        return vec![format!("{file} lies in no layer's folder")];
    }
    let paths = paths_in(code.parse().expect("the file is Rust"), &module_of(file));
    let outside = paths
        .iter()
        .filter(|path| !path.starts_with(&["harness".into()]));
    let fault = |path: &ModulePath| format!("{file}: {} leaves the harness", path.join("::"));
    outside.map(fault).collect()
}

fn sources(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).unwrap();
    let within = |path: PathBuf| match path.is_dir() {
        true => sources(&path),
        false => Vec::from_iter((path.extension() == Some("rs".as_ref())).then_some(path)),
    };
    entries
        .flat_map(|entry| within(entry.unwrap().path()))
        .collect()
}

#[test]
fn every_import_points_down() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    for path in sources(&root) {
        let file = path.strip_prefix(&root).unwrap().to_str().unwrap();
        let code = fs::read_to_string(&path).unwrap();
        if !LISTS.contains(&file) {
            found.extend(faults(file, &code));
        } else if code.contains("pub use") {
            found.push(format!("{file} must only list modules"));
        }
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
    for name in LAYERS.concat() {
        let path = root.join(name.replace("::", "/"));
        let exists = path.is_dir() || path.with_extension("rs").is_file();
        assert!(exists, "there is no module {name}");
    }
}

#[test]
fn each_way_to_break_the_layers_is_found() {
    for (file, code, fault) in [
        ("chain/a.rs", "use crate::engine::Engine;", "upward"),
        ("store/mod.rs", "use crate::mempool;", "sideways"),
        ("api/zmq.rs", "use super::rpc::Server;", "sideways"),
        ("net/a.rs", "use crate::{base, wallet::{A}};", "sideways"),
        ("chain/a/b.rs", "use super::super::super::net;", "upward"),
        ("chain/a.rs", "fn f() { m!(crate::cli::X) }", "upward"),
        ("chain/mod.rs", "mod a { use super::super::net; }", "upward"),
        ("cli/a.rs", "use crate::*;", "into no layer"),
        ("prune.rs", "", "no layer's folder"),
        ("chain.rs", "", "no layer's folder"),
    ] {
        let found = faults(file, code);
        assert!(found.len() == 1 && found[0].ends_with(fault), "{found:?}");
    }
    let sound = r#"
        //! See [`crate::engine`].
        use crate::{base::Clock, chain::Index, store};
        pub(crate) const TEXT: &str = "crate::cli";
        mod tests { use super::*; }
    "#;
    assert_eq!(faults("chain/mod.rs", sound), [""; 0]);
}

#[test]
fn the_harness_imports_nothing_from_the_experiments() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("regtest/src");
    let mut found = Vec::new();
    for path in sources(&root) {
        let file = path.strip_prefix(&root).unwrap().to_str().unwrap();
        found.extend(regtest_faults(file, &fs::read_to_string(&path).unwrap()));
    }
    assert!(found.is_empty(), "{}", found.join("\n"));

    for (file, code) in [
        ("harness/a.rs", "use crate::experiments::report;"),
        ("harness/a.rs", "use crate::{harness::Node, compare};"),
        ("harness/mod.rs", "use super::simulate::Options;"),
        ("wait.rs", ""),
    ] {
        assert_eq!(regtest_faults(file, code).len(), 1, "{file}: {code}");
    }
}
