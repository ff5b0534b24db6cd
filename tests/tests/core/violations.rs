//! Each check's code, parameters and message.

use std::time::Duration;

use cmdx::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// The violations of one field, which must be the same in a task and in a struct under `#[inputs]`.
macro_rules! found {
    ($(#[$check:meta])* $ty:ty = $value:expr) => {{
        #[task]
        struct Flat { $(#[$check])* field: $ty }

        #[task]
        impl Flat { fn work(&mut self) {} }

        #[cmdx::inputs]
        struct Inner { $(#[$check])* field: $ty }

        #[task]
        struct Outer(#[input(nested)] Inner);

        #[task]
        impl Outer { fn work(&mut self) {} }

        let flat = list(Flat { field: $value }.execute().unwrap().errors(), "field");
        assert_eq!(flat, list(Outer(Inner { field: $value }).execute().unwrap().errors(), "0.field"));
        flat
    }};
}

fn list(errors: &Errors, path: &str) -> Value {
    let violations = errors
        .violations()
        .inspect(|found| assert_eq!(found.path(), path));
    violations
        .map(|found| json!([found.code(), found.params(), found.message()]))
        .collect()
}

#[test]
fn above_and_below_leave_out_their_limits() {
    for value in [1, 2] {
        assert_eq!(
            found!(#[input(above = 0, below = 3)] Option<Box<u8>> = Some(Box::new(value))),
            json!([])
        );
    }
    assert_eq!(
        found!(
            #[input(above = 0)]
            i8 = 0
        ),
        json!([["above", {"above": 0}, "must be above 0"]])
    );
    assert_eq!(
        found!(
            #[input(below = 0.1)]
            f32 = 0.1
        ),
        json!([["below", {"below": 0.1}, "must be below 0.1"]])
    );
    assert_eq!(
        found!(
            #[input(above = 0.0, below = 1.0)]
            f64 = f64::NAN
        )
        .as_array()
        .unwrap()
        .len(),
        2
    );
    assert_eq!(
        found!(#[input(above = Duration::ZERO)] Option<Duration> = None),
        json!([])
    );
}

#[test]
fn the_code_and_the_parameter_have_the_checks_name() {
    let found = found!(
        #[input(with = str::is_ascii, one_of = ["a"], min_len = 2, present)]
        String = "\u{a0}".into()
    );
    let expected = json!([
        ["present", {}, "must be present"],
        ["min_len", {"min_len": 2}, "must have at least 2 characters"],
        ["one_of", {"one_of": ["a"]}, "must be one of [\"a\"]"],
        ["with", {}, "is invalid"],
    ]);
    assert_eq!(found, expected);
    assert_eq!(
        found!(#[input(none_of = [0, 13])] Option<u64> = Some(13)),
        json!([["none_of", {"none_of": [0, 13]}, "must not be one of [0, 13]"]])
    );
    assert_eq!(
        found!(
            #[input(none_of = [0, 13])]
            u64 = 12
        ),
        json!([])
    );
}

#[test]
fn a_pattern_matches_as_in_json_schema() {
    const ZIP: &str = r"^\d{2}[\w-]\\d$";
    assert_eq!(
        found!(#[input(pattern = ZIP)] Option<String> = Some(r"12a\d".into())),
        json!([])
    );
    assert_eq!(
        found!(#[input(pattern = ZIP)] Option<String> = None),
        json!([])
    );
    assert_eq!(
        found!(#[input(pattern = ZIP)] &'static str = r"١٢a\d")[0][1],
        json!({"pattern": ZIP})
    );
    assert_eq!(
        found!(#[input(pattern = "b")] Box<str> = "abc".into()),
        json!([])
    );
    assert_eq!(
        found!(
            #[input(pattern = "^a$")]
            String = "a\n".into()
        )[0][2],
        "must match ^a$"
    );
}

#[test]
fn a_code_and_a_message_apply_to_their_own_attribute() {
    let found = found!(
        #[input(min = 5, one_of = [7], code = "small", message = "is small")]
        #[input(min = 3, code = "tiny")]
        #[input(above = 1)]
        u8 = 1
    );
    let expected = json!([
        ["small", {"min": 5}, "is small"],
        ["tiny", {"min": 3}, "must be at least 3"],
        ["above", {"above": 1}, "must be above 1"],
        ["small", {"one_of": [7]}, "is small"],
    ]);
    assert_eq!(found, expected);
}

#[test]
fn choices_are_spelled_as_a_client_must_send_them() {
    macro_rules! choices {
        ($(#[$attribute:meta])*) => {{
            #[derive(Debug, PartialEq)]
            $(#[$attribute])*
            enum Plan { FreeTier, Team }

            found!(#[input(one_of = [Plan::FreeTier])] Plan = Plan::Team)[0].take()
        }};
    }
    let spelled = json!(["one_of", {"one_of": ["free-tier"]}, "must be one of [\"free-tier\"]"]);
    assert_eq!(
        choices!(#[derive(Serialize)] #[serde(rename_all = "kebab-case")]),
        spelled
    );
    assert_eq!(
        choices!(#[derive(Deserialize)] #[serde(rename_all = "kebab-case")]),
        spelled
    );
    assert_eq!(
        choices!(),
        json!(["one_of", {"one_of": ["FreeTier"]}, "must be one of [FreeTier]"])
    );
}

#[test]
fn violations_keep_the_order_found_and_can_be_translated() {
    let mut errors = Errors::of("a", "is first");
    errors.add("b", "is second");
    errors.merge(Err(Errors::of("a", "is third")));
    let translated = errors.translate(|found| (found.path() == "b").then(|| "ist zweite".into()));
    let messages = Vec::from_iter(translated.violations().map(|found| found.message()));
    assert_eq!(messages, ["is first", "ist zweite", "is third"]);
    assert_eq!(
        json!(translated),
        json!({"a": ["is first", "is third"], "b": ["ist zweite"]})
    );
}
