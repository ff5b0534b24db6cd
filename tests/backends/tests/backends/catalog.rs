//! Tasks by name.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::response::IntoResponse;
use cmdx::Catalog;
use cmdx::prelude::*;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Clone)]
struct Mailer;
#[derive(Clone)]
struct Clock;
#[derive(Clone)]
struct Pager;

struct Base;

#[stack]
impl Base {
    register!(on_failed, Self::page);
    fn page<T: Task>(_: &mut T, _: Pager) {}
}

/// Bans a user.
///
/// It cannot be taken back.
#[task]
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Ban {
    #[input(min = 1)]
    user_id: u64,
    #[serde(default)]
    rooms: Vec<u8>,
}

#[task(extends = Base)]
impl Ban {
    fn work(&mut self, _: Mailer, _: Option<u8>) -> Flow<(u64, Vec<u8>)> {
        Ok((self.user_id, self.rooms.clone()))
    }

    fn rollback(&mut self, _: Mailer, _: Clock) {}
}

#[task]
#[derive(Deserialize, JsonSchema)]
struct Export<Store> {
    #[serde(skip)]
    store: std::marker::PhantomData<Store>,
}

#[task(extends = Base)]
impl<Store: Clone + Send + Sync + 'static> Export<Store> {
    deregister!(on_failed);

    async fn work(&mut self, _: Store) -> Flow<f64> {
        Ok(0.1 + 0.2)
    }
}

#[task]
#[derive(Deserialize, JsonSchema)]
struct Pairs;

#[task]
impl Pairs {
    fn work(&mut self) -> Flow<BTreeMap<(u8, u8), u8>> {
        Ok([((1, 2), 3)].into())
    }
}

fn catalog() -> Catalog {
    Catalog::new()
        .add::<Ban>("ban")
        .add_async::<Export<String>>("export")
        .add::<Pairs>("pairs")
}

fn context() -> RunContext {
    RunContext::new()
        .with(Mailer)
        .with(Clock)
        .with(Pager)
        .with(String::new())
}

#[test]
fn a_task_runs_by_name_with_no_runtime() {
    let answer = catalog()
        .run("ban", json!({ "userId": 7, "rooms": [1] }), context())
        .unwrap();
    assert_eq!(
        (answer.report().task_name(), answer.value()),
        ("Ban", &json!([7, [1]]))
    );
    let error = catalog().run("export", json!({}), context()).unwrap_err();
    assert_eq!(
        error.to_string(),
        r#"the task "export" is async, so run it with `run_async`"#
    );
}

#[tokio::test]
async fn run_async_runs_both_kinds_on_any_thread() {
    let run = |name, input| {
        tokio::spawn(async move { catalog().run_async(name, input, context()).await })
    };
    assert_eq!(
        run("export", json!({})).await.unwrap().unwrap().value(),
        0.1 + 0.2
    );
    let answer = run("ban", json!({ "userId": 0 })).await.unwrap().unwrap();
    assert_eq!(
        (answer.report().reason(), answer.value()),
        (Some("user_id must be at least 1"), &Value::Null)
    );
    assert!(
        run("export", json!(3))
            .await
            .unwrap()
            .unwrap()
            .report()
            .is_failed()
    );
}

#[tokio::test]
async fn input_that_does_not_fit_has_the_violations_that_the_web_gives() {
    for input in [
        json!({}),
        json!("secret"),
        json!({ "userId": "secret" }),
        json!({ "userId": 1, "rooms": [1, 999] }),
        json!({ "userId": 1, "other": 1 }),
    ] {
        let request = Request::builder().header("content-type", "application/json");
        let request = request.body(Body::from(input.to_string())).unwrap();
        let problem = cmdx::web::Json::<Ban>::from_request(request, &())
            .await
            .unwrap_err();
        let body = axum::body::to_bytes(problem.into_response().into_body(), 9999)
            .await
            .unwrap();
        let from_web = serde_json::from_slice::<Value>(&body).unwrap()["violations"].take();

        let answer = catalog().run("ban", input, context()).unwrap();
        let own = Vec::from_iter(
            answer
                .report()
                .errors()
                .violations()
                .map(|own| json!([own.path(), own.code(), own.message()])),
        );
        let web = from_web
            .as_array()
            .unwrap()
            .iter()
            .map(|web| json!([web["path"], web["code"], web["message"]]));
        assert_eq!((own.len(), own), (1, web.collect()));
        assert!(answer.report().is_failed() && answer.report().task_name() == "Ban");
        assert!(!json!(answer).to_string().contains("secret"));
    }
}

#[test]
fn an_unknown_name_lists_the_near_ones() {
    let message = |name| {
        catalog()
            .run(name, json!({}), context())
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        message("exprot"),
        r#"there is no task named "exprot"; did you mean "export"?"#
    );
    assert_eq!(
        message(" BAN\n"),
        r#"there is no task named " BAN\n"; did you mean "ban"?"#
    );
    assert_eq!(message("zzz"), r#"there is no task named "zzz""#);
    assert_eq!(
        catalog().get("zzz").unwrap_err().kind(),
        ErrorKind::UnknownTask
    );
}

#[test]
#[should_panic = "the catalog already has a task named \"ban\""]
fn a_name_that_is_added_twice_panics() {
    let _ = catalog().add::<Pairs>("ban");
}

#[test]
fn check_lists_every_missing_dependency_with_its_task() {
    let error = catalog().check(&RunContext::new()).unwrap_err();
    let lines = Vec::from_iter(
        error
            .to_string()
            .lines()
            .skip(1)
            .map(|line| line.trim().to_owned()),
    );
    assert_eq!(
        lines,
        [
            "ban needs `Mailer`",
            "ban needs `Clock`",
            "ban needs `Pager`",
            "export needs `Store`"
        ]
    );
    assert_eq!(error.kind(), ErrorKind::MissingDependency);
    catalog().check(&context()).unwrap();
}

#[test]
fn an_entry_describes_its_task() {
    let catalog = catalog();
    let summaries = Vec::from_iter(catalog.iter().map(|entry| (entry.name(), entry.summary())));
    assert_eq!(
        summaries,
        [("ban", "Bans a user."), ("export", ""), ("pairs", "")]
    );
    let ban = catalog.get("ban").unwrap();
    assert_eq!(
        ban.schema().as_value()["properties"]["userId"]["minimum"],
        1
    );
    assert_eq!(ban.explain().to_string(), Ban::explain().to_string());
}

#[test]
fn a_value_that_json_cannot_hold_is_an_error_that_keeps_the_report() {
    let error = catalog().run("pairs", json!({}), context()).unwrap_err();
    assert!(
        error.kind() == ErrorKind::NoValue && error.report().unwrap().is_success(),
        "{error}"
    );
}
