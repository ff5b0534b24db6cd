//! Each case is one kind of mistake, and its `.stderr` is what the user reads.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The compiler that made the snapshots. Any other words its own parts of an error in its own way.
const COMPILER: &str = "rustc 1.95.";

/// Names a copy of the cases, whose snapshots this process is to overwrite.
const COPY: &str = "CMDX_UI_COPY";

#[test]
fn compile_errors() {
    let version = Command::new(env::var("RUSTC").unwrap_or("rustc".into()))
        .arg("--version")
        .output();
    match env::var(COPY) {
        Err(_) if !version.unwrap().stdout.starts_with(COMPILER.as_bytes()) => {
            each_case_has_cmdxs_own_message()
        }
        cases => trybuild::TestCases::new()
            .compile_fail(format!("{}/*/*.rs", cases.as_deref().unwrap_or("cases"))),
    }
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// The words of a text, without what a string literal or a terminal puts between them.
fn words(text: &str) -> String {
    Vec::from_iter(
        text.split(|c: char| c.is_whitespace() || c == '\\')
            .filter(|word| !word.is_empty()),
    )
    .join(" ")
}

/// trybuild fails if a case compiles. Of each headline, the pieces that stand in cmdx's source must be there.
fn each_case_has_cmdxs_own_message() {
    let (cases, copy) = (
        files(Path::new("cases")),
        Path::new(env!("CARGO_TARGET_TMPDIR")).join("ui"),
    );
    let _ = fs::remove_dir_all(&copy);
    for case in cases
        .iter()
        .filter(|case| case.extension().unwrap() == "rs")
    {
        fs::create_dir_all(copy.join(case).parent().unwrap()).unwrap();
        fs::copy(case, copy.join(case)).unwrap();
    }
    let mut again = Command::new(env::current_exe().unwrap());
    again
        .args(["--exact", "compile_errors"])
        .env(COPY, copy.join("cases"))
        .env("TRYBUILD", "overwrite");
    let output = again.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );

    let sources = ["../cmdx/src", "../cmdx-macros/src"]
        .map(|folder| files(Path::new(folder)))
        .concat();
    let sources = sources
        .iter()
        .filter(|file| file.extension().unwrap() == "rs");
    let source = words(&String::from_iter(
        sources.map(|file| fs::read_to_string(file).unwrap()),
    ));
    let mut compared = 0;
    for case in cases
        .iter()
        .filter(|case| case.extension().unwrap() == "stderr")
    {
        let [snapshot, now] =
            [case.clone(), copy.join(case)].map(|file| fs::read_to_string(file).unwrap());
        let headlines = snapshot.lines().filter(|line| line.starts_with("error"));
        let pieces = headlines.flat_map(|line| line.split(['`', ':']).map(words));
        for piece in pieces.filter(|piece| piece.len() > 15 && source.contains(piece)) {
            assert!(
                words(&now).contains(&piece),
                "{case:?} no longer says {piece:?}:\n{now}"
            );
            compared += 1;
        }
    }
    assert!(
        compared > cases.len() / 2,
        "only {compared} pieces were cmdx's own"
    );
}

/// The cases with more than one error: each has that many mistakes.
const SEVERAL: &[(&str, usize)] = &[
    ("check_does_not_fit", 2),
    ("ruby_spellings", 4),
    ("several_mistakes", 4),
    ("unknown_kind", 2),
    ("unknown_option", 2),
];

/// Guards against accepting a worse snapshot.
#[test]
fn one_mistake_gives_one_error_with_no_hidden_type_in_its_headline() {
    for case in files(Path::new("cases")) {
        let snapshot = fs::read_to_string(case.with_extension("stderr")).unwrap();
        let is_headline = |line: &&str| line.starts_with("error") || line.starts_with("warning");
        let headlines: Vec<_> = snapshot.lines().filter(is_headline).collect();
        let several = SEVERAL
            .iter()
            .find(|(name, _)| case.file_stem().unwrap() == *name);
        assert_eq!(
            headlines.len(),
            several.map_or(1, |(_, count)| *count),
            "{case:?}"
        );
        for word in [
            "__",
            "Cons<",
            "Entry<",
            "Rest<",
            "TheTask",
            "attribute panicked",
        ] {
            assert!(!headlines.concat().contains(word), "{case:?} shows {word}");
        }
    }
}

/// rustc quotes the standard library only where `rust-src` is installed, so such a snapshot fails on other machines.
#[test]
fn no_snapshot_points_into_the_standard_library() {
    for case in files(Path::new("cases")) {
        let snapshot = fs::read_to_string(case.with_extension("stderr")).unwrap();
        assert!(!snapshot.contains("$RUST/"), "{case:?}");
    }
}
