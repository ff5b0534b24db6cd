//! Imports run one way in both crates, as `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

type Module = Vec<String>;

struct File {
    module: Module,
    text: String,
    /// Each path that starts with `crate` or `super`, from the crate's root.
    paths: Vec<Module>,
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn files(directory: &Path, module: &[String]) -> Vec<File> {
    let mut found = Vec::new();
    for path in fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut module = module.to_vec();
        module.extend((!["mod", "lib"].contains(&name)).then(|| name.to_owned()));
        if path.is_dir() {
            found.extend(files(&path, &module));
        } else if path.extension().unwrap() == "rs" && name != "tests" {
            let (text, mut paths) = (fs::read_to_string(&path).unwrap(), Vec::new());
            find_paths(text.parse().unwrap(), &module, &mut paths);
            found.push(File {
                module,
                text,
                paths,
            });
        }
    }
    found
}

fn find_paths(tokens: TokenStream, module: &[String], paths: &mut Vec<Module>) {
    let tokens = Vec::from_iter(tokens);
    for (index, token) in tokens.iter().enumerate() {
        let is_punct = |at: usize| matches!(tokens.get(at), Some(TokenTree::Punct(mark)) if mark.as_char() == ':');
        let is_inside_path = index >= 2 && is_punct(index - 1) && is_punct(index - 2);
        let starts_path = is_punct(index + 1) && !is_inside_path;
        match token {
            TokenTree::Group(group) => find_paths(group.stream(), module, paths),
            TokenTree::Ident(word) if starts_path && (word == "crate" || word == "super") => {
                follow(&tokens[index..], module.to_vec(), paths);
            }
            _ => {}
        }
    }
}

/// Reads one path or `use` tree.
fn follow(tokens: &[TokenTree], mut path: Module, paths: &mut Vec<Module>) {
    match tokens {
        [TokenTree::Group(group), ..] if group.delimiter() == Delimiter::Brace => {
            let items = Vec::from_iter(group.stream());
            for item in items
                .split(|token| token.to_string() == ",")
                .filter(|item| !item.is_empty())
            {
                follow(item, path.clone(), paths);
            }
        }
        [TokenTree::Ident(word), rest @ ..] => {
            match &*word.to_string() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                name => path.push(name.to_owned()),
            }
            match rest {
                [TokenTree::Punct(mark), _, rest @ ..] if mark.as_char() == ':' => {
                    follow(rest, path, paths)
                }
                _ => paths.push(path),
            }
        }
        _ => paths.push(path),
    }
}

/// The place of each folder in the crate's table in the docs.
fn ranks(krate: &str) -> BTreeMap<String, usize> {
    let docs = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let table = docs.split_once(&format!("| `{krate}/src` |")).unwrap().1;
    let rows = table
        .lines()
        .skip(2)
        .take_while(|line| line.starts_with('|'));
    rows.enumerate()
        .flat_map(|(rank, row)| {
            let names = row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2);
            names.map(move |name| (name.trim_end_matches(".rs").to_owned(), rank))
        })
        .collect()
}

/// The folder behind each name that `lib.rs` exports.
fn exported(library: &File) -> BTreeMap<String, String> {
    let mut paths = Vec::new();
    for item in library.text.split("pub use ").skip(1) {
        let tree: TokenStream = item.split_once(';').unwrap().0.parse().unwrap();
        follow(&Vec::from_iter(tree), Vec::new(), &mut paths);
    }
    let mut names: BTreeMap<_, _> = (paths.iter())
        .map(|path| (path.last().unwrap().clone(), path[0].clone()))
        .collect();
    // The prelude has the task traits and what lies under them, and the halting macros name
    // `__private` only in the code that they expand to.
    names.insert("prelude".into(), "run".into());
    for name in [
        "__private",
        "__halt",
        "__run_next",
        "__run_rest",
        "success",
        "skip",
        "fail",
        "reject",
        "throw",
    ] {
        names.insert(name.into(), "ending".into());
    }
    names
}

fn read(krate: &str) -> Vec<File> {
    files(&root().join(krate).join("src"), &[])
}

#[test]
fn a_folder_uses_only_those_above_it_in_the_docs() {
    for krate in ["cmdx", "cmdx-macros"] {
        let (files, ranks) = (read(krate), ranks(krate));
        let exported = exported(files.iter().find(|file| file.module.is_empty()).unwrap());
        let (mut checked, mut wrong) = (0, Vec::new());
        for file in files.iter().filter(|file| !file.module.is_empty()) {
            let own = &file.module[0];
            for path in file.paths.iter().filter(|path| !path.is_empty()) {
                let name = &path[0];
                let folder = exported.get(name).filter(|_| !ranks.contains_key(name));
                let folder = folder.unwrap_or(name);
                checked += 1;
                if folder != own && ranks.get(folder).is_none_or(|rank| *rank >= ranks[own]) {
                    wrong.push(format!(
                        "{} uses {}",
                        file.module.join("/"),
                        path.join("::")
                    ));
                }
            }
        }
        assert!(checked > 100 && wrong.is_empty(), "{checked} {wrong:#?}");
    }
}

/// The imports between the files and folders of any one folder that lie on a circle.
fn circles(files: &[File]) -> BTreeSet<(&[String], &[String])> {
    let modules: BTreeSet<_> = files.iter().map(|file| &file.module[..]).collect();
    let mut edges = BTreeSet::new();
    for file in files {
        for path in &file.paths {
            let shared = (file.module.iter().zip(path)).take_while(|(own, other)| own == other);
            let siblings = shared.count() + 1;
            let edge = file.module.get(..siblings).zip(path.get(..siblings));
            edges.extend(edge.filter(|(_, to)| siblings > 1 && modules.contains(to)));
        }
    }
    assert!(edges.len() > 20);
    // An import of a file that imports nothing, or by one that nothing imports, is on no circle.
    while let Some(&edge) = edges.iter().find(|(own, other)| {
        edges.iter().all(|(from, _)| from != other) || edges.iter().all(|(_, to)| to != own)
    }) {
        edges.remove(&edge);
    }
    edges
}

#[test]
fn the_files_of_a_folder_form_no_circle() {
    for krate in ["cmdx", "cmdx-macros"] {
        let files = read(krate);
        let circles = circles(&files)
            .into_iter()
            .map(|(from, to)| format!("{} uses {}", from.join("/"), to.join("/")));
        assert_eq!(Vec::from_iter(circles), [""; 0]);
    }
}

fn is_in(file: &File, folders: &[&str]) -> bool {
    (file.module.first()).is_some_and(|first| folders.contains(&&**first))
}

#[test]
fn the_core_names_no_database_and_no_job() {
    let banned = [
        "apalis",
        "database",
        "databases",
        "db",
        "job",
        "jobs",
        "postgres",
        "redis",
        "rusqlite",
        "savepoint",
        "savepoints",
        "sql",
        "sqlite",
        "sqlx",
    ];
    let (files, mut wrong) = (read("cmdx"), Vec::new());
    let core = ["actions", "context", "chain", "run", "compose"];
    for file in files.iter().filter(|file| is_in(file, &core)) {
        let text = file.text.to_lowercase();
        let words = text
            .split(|c: char| !c.is_alphanumeric())
            .filter(|word| banned.contains(word));
        let features = text
            .split("feature = \"")
            .skip(1)
            .filter_map(|rest| rest.split('"').next());
        let found = words.chain(features.filter(|feature| *feature != "tracing"));
        wrong.extend(found.map(|word| format!("{} names {word}", file.module.join("/"))));
    }
    assert!(files.iter().filter(|file| is_in(file, &core)).count() > 50);
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn outside_its_folder_the_context_gains_only_public_methods() {
    let (mut public, mut wrong) = (0, Vec::new());
    for file in read("cmdx")
        .iter()
        .filter(|file| !is_in(file, &["context"]))
    {
        let blocks = file.text.split("\nimpl RunContext {").skip(1);
        for line in blocks.flat_map(|rest| rest.lines().take_while(|line| *line != "}")) {
            if line.starts_with("    pub fn ") {
                public += 1;
            } else if line.contains("fn ") && !line.trim_start().starts_with("//") {
                wrong.push(format!("{}: {line}", file.module.join("/")));
            }
        }
    }
    assert!(public > 10 && wrong.is_empty(), "{public} {wrong:#?}");
}

#[test]
fn the_built_ins_reach_the_core_only_through_their_interface() {
    let files = read("cmdx");
    let in_folder = |name: &'static str| {
        (files.iter()).filter(move |file| file.module.first().is_some_and(|first| first == name))
    };
    let is_interface = |file: &&File| file.module == ["middleware", "internals"];
    let interface = &files.iter().find(is_interface).unwrap().text;
    let word = |text: &str| {
        text.split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
            .unwrap()
            .to_owned()
    };
    let private: BTreeSet<_> = in_folder("context")
        .flat_map(|file| file.text.split("impl RunContext {").skip(1))
        .flat_map(|rest| {
            rest.split("\n}")
                .next()
                .unwrap()
                .split("pub(crate) ")
                .skip(1)
        })
        .filter_map(|item| item.trim_start_matches("async ").strip_prefix("fn "))
        .map(word)
        .collect();
    assert!(private.len() > 20);
    let (folders, mut wrong) = (ranks("cmdx"), Vec::new());
    for file in in_folder("middleware").filter(|file| !is_interface(file)) {
        let imports = file.paths.iter().filter_map(|path| path.first());
        let core = imports.filter(|name| {
            folders.contains_key(*name)
                && !["support", "db", "jobs", "middleware"].contains(&&***name)
        });
        let code: String = file.text.split_whitespace().collect();
        let calls = code.split("cx.").skip(1).map(word);
        let unlisted = calls
            .filter(|name| private.contains(name) && !interface.contains(&format!("`{name}`")));
        wrong.extend(
            core.cloned()
                .chain(unlisted)
                .map(|name| format!("{} uses {name}", file.module.join("/"))),
        );
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
