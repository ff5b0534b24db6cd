//! Inputs and outputs.

use std::time::Duration;

use cmdx::{TaskData, prelude::*};
use serde_json::json;

type Maybe<V> = Option<V>;

fn has_at(email: &str) -> Result<(), &'static str> {
    email.contains('@').then_some(()).ok_or("must contain @")
}

#[task]
#[derive(Clone)]
struct Signup {
    #[input(min = 18, max = 130)]
    age: u8,
    #[input(min = -1.0, max = 1.0)]
    score: f64,
    #[input(present, min_len = 2, max_len = 3)]
    name: String,
    #[input(with = has_at)]
    email: Maybe<String>,
    #[input(present)]
    team: Option<u32>,
    #[input(one_of = ["free", "paid"])]
    r#type: String,
    #[input(max_len = 1)]
    tags: Vec<u8>,
    #[input(max = Duration::from_secs(1))]
    wait: Option<Duration>,
}

#[task]
impl Signup {
    fn validate(&self, errors: &mut Errors) {
        if self.r#type == "paid" && self.email.is_none() {
            errors.add("email", "is needed to pay");
        }
    }

    fn work(&mut self) {}
}

fn complaints(change: impl FnOnce(&mut Signup)) -> String {
    let (name, r#type) = ("Zoë".into(), "free".into());
    let mut task = Signup {
        age: 18,
        score: 1.0,
        name,
        email: None,
        team: Some(0),
        r#type,
        tags: vec![1],
        wait: None,
    };
    change(&mut task);
    let outcome = task.execute().unwrap();
    assert_eq!(outcome.is_failed(), !outcome.errors().is_empty());
    outcome.reason().unwrap_or("valid").to_owned()
}

#[test]
fn each_check_has_its_message() {
    assert_eq!(complaints(|_| {}), "valid");
    assert_eq!(complaints(|task| task.age = 17), "age must be at least 18");
    assert_eq!(complaints(|task| task.age = 131), "age must be at most 130");
    assert_eq!(
        complaints(|task| task.name = "Zoëy".into()),
        "name must have at most 3 characters"
    );
    assert_eq!(
        complaints(|task| task.name = "  ".into()),
        "name must be present"
    );
    assert_eq!(
        complaints(|task| task.email = Some("x".into())),
        "email must contain @"
    );
    assert_eq!(complaints(|task| task.team = None), "team must be present");
    assert_eq!(
        complaints(|task| task.r#type = "x".into()),
        r#"type must be one of ["free", "paid"]"#
    );
    assert_eq!(
        complaints(|task| task.tags.push(2)),
        "tags must have at most 1 item"
    );
    assert_eq!(
        complaints(|task| task.wait = Some(Duration::MAX)),
        "wait must be at most 1s"
    );
    assert_eq!(
        complaints(|task| task.r#type = "paid".into()),
        "email is needed to pay"
    );
}

#[test]
fn nan_fails_a_range() {
    let expected = "score must be at least -1.0; score must be at most 1.0";
    assert_eq!(complaints(|task| task.score = f64::NAN), expected);
}

#[test]
fn every_violation_is_gathered_by_field() {
    let expected =
        "age must be at least 18; name must be present; name must have at least 2 characters";
    assert_eq!(
        complaints(|task| (task.age, task.name) = (0, String::new())),
        expected
    );
}

#[task]
struct Produce {
    how: &'static str,
    #[input(skip)]
    _handle: fn(),
    #[output]
    first: Option<u32>,
    #[output]
    second: Maybe<Option<u32>>,
}

#[task]
impl Produce {
    fn new(how: &'static str) -> Self {
        Self {
            how,
            _handle: || {},
            first: None,
            second: None,
        }
    }

    async fn work(&mut self) -> Flow {
        self.first = Some(1);
        match self.how {
            "success" => success!(),
            "skip" => skip!(),
            "all" => self.second = Some(None),
            _ => {}
        }
        Ok(())
    }
}

#[test]
fn outputs_are_checked_unless_work_halts() {
    let run = |how| pollster::block_on(Produce::new(how).execute()).unwrap();
    assert!(run("all").is_success() && run("success").is_success() && run("skip").is_skipped());
    assert_eq!(
        run("some").to_string(),
        "Produce failed: second is an output that work did not set"
    );
}

#[test]
fn task_data_serializes_inputs_and_restores_outputs_all_or_nothing() {
    let done = pollster::block_on(Produce::new("all").execute())
        .unwrap()
        .into_task();
    assert_eq!(
        done.serialize_inputs(serde_json::value::Serializer)
            .unwrap(),
        json!({ "how": "all" })
    );

    let (mut fresh, mut saved) = (Produce::new("all"), done.save_outputs().unwrap());
    fresh.restore_outputs(saved.clone()).unwrap();
    assert_eq!((fresh.first, fresh.second), (Some(1), Some(None)));

    saved.extend([("first".into(), json!(2)), ("second".into(), json!("text"))]);
    assert!(fresh.restore_outputs(saved).is_err());
    assert_eq!(fresh.first, Some(1));
}
