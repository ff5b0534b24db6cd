//! `transform`, `secret` and `Validate`, as the layers see them, and checks that run with no `nested`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cmdx::TaskData;
use cmdx::middleware::{Cache, RateLimit, Validate};
use cmdx::prelude::*;
use cmdx_tests::Flaky;
use serde::Serialize;
use serde_json::json;

/// Generated code must call none of these.
#[expect(dead_code)]
trait Meddler: Sized {
    fn is_present(&self) -> bool {
        true
    }
    fn found(self) {}
    fn enter(&self) {}
    fn measure(&self) {}
    fn spell(&self) {}
    fn verify(self) {}
    fn get_or_init(self) {}
    fn clone_from_context(self) {}
}

impl<T> Meddler for T {}

fn mark(text: &mut String) {
    text.push('!');
}

fn drop_blank(text: &mut Option<String>) {
    text.take_if(|text| text.trim().is_empty());
}

#[cmdx::inputs]
#[derive(Clone, Default, Serialize)]
struct Reply {
    #[input(transform = mark, max_len = 3)]
    text: String,
    replies: BTreeMap<u8, Vec<Reply>>,
}

#[task]
#[derive(Default)]
struct Post {
    #[input(transform = str::make_ascii_lowercase, one_of = ["general"])]
    topic: String,
    #[input(transform = drop_blank)]
    #[input(transform = mark)]
    title: Option<String>,
    first: Option<Box<Reply>>,
    #[input(secret, min_len = 2)]
    token: String,
}

#[task]
impl Post {
    register!(middleware, RateLimit::new(6, Duration::from_secs(3600)));
    register!(middleware, Cache, if: |task| task.topic == "general");
    register!(middleware, Validate, before: [RateLimit]);
    register!(retry, limit: 1, delay: Duration::ZERO);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        if cx.retries() == 0 {
            Err(Flaky)?
        } else {
            Ok(())
        }
    }
}

#[tokio::test]
async fn layers_see_inputs_that_were_tidied_once_and_an_invalid_request_takes_no_quota() {
    let reply = |text: &str, replies: Vec<Reply>| Reply {
        text: text.into(),
        replies: [(7, replies)].into(),
    };
    let post = |topic: &str, title: &str, text: &str, token: &str| {
        Post {
            topic: topic.into(),
            title: Some(title.into()),
            first: Some(Box::new(reply("a", vec![reply(text, vec![])]))),
            token: token.into(),
        }
        .execute()
    };
    for _ in 0..10 {
        let invalid = post("general", "", "abc", "t1").await.unwrap();
        assert_eq!(
            invalid.errors().to_string(),
            "first.replies.7[0].text must have at most 3 characters"
        );
    }
    let first = post("GENERAL", "Hi", "b", "t1").await.unwrap();
    let inputs = first
        .task()
        .serialize_inputs(serde_json::value::Serializer)
        .unwrap();
    let tidied = json!({"text": "a!", "replies": {"7": [{"text": "b!", "replies": {"7": []}}]}});
    assert_eq!(
        inputs,
        json!({"topic": "general", "title": "Hi!", "first": tidied, "token": "[secret]"})
    );
    assert_eq!(first.retries(), 1);
    let is_hit = async |topic, token| {
        post(topic, "Hi", "b", token)
            .await
            .unwrap()
            .metadata()
            .contains_key("cache_hit")
    };
    assert_eq!(
        [is_hit("General", "t1").await, is_hit("general", "t2").await],
        [true, false]
    );
    assert_eq!(
        post("general", " ", "b", "t1").await.unwrap().task().title,
        None
    );
}

#[test]
fn a_struct_is_checked_wherever_it_is_an_input_and_may_hold_itself_behind_a_pointer() {
    #[cmdx::inputs]
    struct Node {
        #[input(present)]
        tags: Vec<u8>,
        next: Option<Arc<Node>>,
    }

    #[task]
    struct Walk<'a>(&'a [Node], #[input(skip)] &'a Node);

    #[task]
    impl Walk<'_> {
        fn work(&mut self, _absent: Option<u8>) {
            assert!(self.1.tags.is_empty());
        }
    }

    let empty = || Node {
        tags: Vec::new(),
        next: None,
    };
    let nodes = [Node {
        tags: vec![1],
        next: Some(Arc::new(empty())),
    }];
    assert_eq!(
        Walk(&nodes, &empty()).execute().unwrap().reason(),
        Some("0[0].next.tags must be present")
    );
    assert!(Walk(&[], &empty()).execute().unwrap().is_success());
}
