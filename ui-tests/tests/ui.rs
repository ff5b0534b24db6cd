//! Each case is one kind of mistake, and its `.stderr` is what the user reads.

use std::fs;

#[test]
fn compile_errors() {
    trybuild::TestCases::new().compile_fail("cases/*/*.rs");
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
    let topics = fs::read_dir("cases").unwrap();
    let files = topics.flat_map(|topic| fs::read_dir(topic.unwrap().path()).unwrap());
    for case in files.map(|file| file.unwrap().path()) {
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
