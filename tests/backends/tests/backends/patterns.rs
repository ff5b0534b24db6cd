//! A `pattern` in a schema means in JavaScript what it means to the check.

use std::io::Write;
use std::process::{Command, Stdio};

use cmdx::prelude::*;
use serde_json::{Value, json};

/// For each pattern, what its schema says and whether the check accepts each of the texts.
macro_rules! verdicts {
    ($texts:expr; $($pattern:literal)*) => {[$({
        #[task]
        #[derive(schemars::JsonSchema)]
        struct Text { #[input(pattern = $pattern)] text: String }

        #[task]
        impl Text { fn work(&mut self) {} }

        let accepts = |text: &String| Text { text: text.clone() }.execute().unwrap().is_success();
        let listed = schemars::schema_for!(Text).to_value()["properties"]["text"]["pattern"].take();
        json!([listed, Vec::from_iter($texts.iter().map(accepts))])
    }),*]};
}

#[test]
#[ignore = "needs node"]
fn javascript_reads_each_listed_pattern_as_the_check_does() {
    let (mut dice, letters) = (
        fastrand::Rng::with_seed(7),
        Vec::from_iter("aAz1_-.]}/ \r\n\u{85}\u{feff}é١💥".chars()),
    );
    let texts = Vec::from_iter((0..3000).map(|_| {
        String::from_iter((0..dice.usize(..4)).map(|_| letters[dice.usize(..letters.len())]))
    }));
    let shared = verdicts!(texts; "^[a-z]+$" r"^\w\d?$" r"[^\W1]" r"^(?:a|\.)*?$" r"^[a\-z\]]{1,2}$" r"^[^\n]$" r"\/|\u{1F4A5}|\x41" r"^[\w-]+$" r"\D\}");
    let others = verdicts!(texts; "(?i)^a$" r"\Aa\z" "[[:alpha:]]" r"a\-" "^.$" r"^\s$" r"\ba" "a]" "a}" "[]a]" "a++" "^*a" r"\pL" "[a-z&&[^a]]" "(?P<n>a)" "a{ 1 }" r"\x{41}");
    assert!(
        shared.iter().all(|case| case[0].is_string()),
        "{:?}",
        shared.map(|mut case| case[0].take())
    );
    let script = "const [texts, cases] = JSON.parse(require('fs').readFileSync(0, 'utf8'));
        const differs = ([pattern, verdicts]) => texts.some((text, at) => new RegExp(pattern, 'u').test(text) !== verdicts[at]);
        console.log(JSON.stringify(cases.filter(one => one[0] !== null && differs(one)).map(one => one[0])))";
    let mut node = Command::new("node")
        .args(["-e", script])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    write!(
        node.stdin.take().unwrap(),
        "{}",
        json!([texts, Vec::from_iter(shared.iter().chain(&others))])
    )
    .unwrap();
    let answer: Value = serde_json::from_slice(&node.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(answer, json!([]));
}
