//! What a cache key tells apart, what a hit holds, and where entries are kept.

use std::collections::HashMap;
use std::marker::PhantomData;

use cmdx::middleware::{Cache, Transaction};
use cmdx::prelude::*;
use redis::TypedCommands;
use serde::{Deserialize, Serialize};

use crate::databases::{Database, Driver, on_each_driver};
use crate::in_redis::shared_server;

#[task]
struct Echo<V> {
    input: V,
    #[input(skip)]
    cache: Cache,
}

#[task]
impl<V: Serialize> Echo<V> {
    register!(middleware, Cache, with: |task| task.cache.clone());

    fn work(&mut self, cx: &mut RunContext) -> Flow {
        cx.metadata_mut().insert("currency".into(), "JPY".into());
        success!("from the bank", rate: 3)
    }
}

fn echo<V>(input: V) -> Echo<V> {
    Echo {
        input,
        cache: Cache::default(),
    }
}

fn is_hit<T: SyncTask>(task: T, cx: RunContext) -> bool {
    task.execute_in(cx)
        .unwrap()
        .metadata()
        .contains_key("cache_hit")
}

fn hits<T: SyncTask, const N: usize>(tasks: [T; N]) -> [bool; N] {
    tasks.map(|task| is_hit(task, RunContext::new()))
}

#[test]
fn a_hit_has_the_reason_and_the_metadata() {
    let [miss, hit] = [(); 2].map(|()| echo("whole").execute().unwrap());
    let mut expected = miss.metadata().clone();
    expected.insert("cache_hit".into(), true.into());
    assert_eq!(
        (hit.reason(), hit.metadata()),
        (Some("from the bank"), &expected)
    );
    assert_eq!(expected.len(), 3);
}

#[test]
fn the_order_of_a_map_counts_unless_it_is_chance() {
    struct Ordered([(u8, u8); 2]);

    impl Serialize for Ordered {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(self.0)
        }
    }

    let orders = [[(1, 1), (2, 2)], [(2, 2), (1, 1)], [(1, 1), (2, 2)]];
    assert_eq!(
        hits(orders.map(|pairs| echo(vec![Ordered(pairs)]))),
        [false, false, true]
    );
    let hashed = || echo(HashMap::<_, _>::from_iter((0..50).map(|key| (key, key))));
    assert_eq!(hits([hashed(), hashed(), hashed()]), [false, true, true]);
}

#[test]
fn an_input_that_serde_leaves_out_is_refused_unless_it_is_marked() {
    #[cmdx::inputs]
    #[derive(Serialize)]
    struct Credentials {
        #[serde(skip_serializing)]
        _password: String,
    }

    #[cmdx::inputs]
    #[derive(Default, Serialize)]
    struct Form {
        all: Vec<Option<Credentials>>,
        #[serde(skip)]
        #[input(skip)]
        _trace: u8,
        #[serde(skip)]
        _kind: PhantomData<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        page: Option<u8>,
    }

    #[task]
    struct SignIn(Box<Form>);

    #[task]
    impl SignIn {
        register!(middleware, Cache);
        fn work(&mut self) {}
    }

    assert_eq!(
        hits([(); 2].map(|()| SignIn(Box::default()))),
        [false, true]
    );
    let all = vec![
        None,
        Some(Credentials {
            _password: "secret".into(),
        }),
    ];
    let error = SignIn(Box::new(Form {
        all,
        ..Form::default()
    }))
    .execute()
    .map(drop)
    .unwrap_err();
    assert!(format!("{:#}", anyhow::Error::from(error)).contains("`Credentials._password`"));
}

#[test]
fn a_result_that_comes_back_unequal_is_not_stored() {
    #[derive(PartialEq, Serialize, Deserialize)]
    struct User(#[serde(skip)] bool, u8);

    #[task]
    struct Find {
        in_value: bool,
        in_output: bool,
        #[output]
        user: Option<User>,
    }

    #[task]
    impl Find {
        register!(middleware, Cache);

        fn work(&mut self) -> Flow<User> {
            self.user = Some(User(self.in_output, 0));
            Ok(User(self.in_value, 0))
        }
    }

    for (in_value, in_output) in [(true, false), (false, true), (false, false)] {
        let twice = [(); 2].map(|()| Find {
            in_value,
            in_output,
            user: None,
        });
        assert_eq!(hits(twice), [false, !in_value && !in_output]);
    }
}

#[test]
#[ignore = "needs Redis at CMDX_REDIS_URL"]
fn the_contexts_store_is_used_unless_it_is_declined() {
    let (store, mut redis, prefix) = shared_server();
    let (cache, cx) = (Cache::default().prefix(&prefix), || {
        RunContext::new().with(store.clone())
    });
    let mut stored = || {
        redis
            .keys(format!("cmdx:cache:1:{prefix}:*"))
            .unwrap()
            .len()
    };
    let run = |cache: &Cache| {
        is_hit(
            Echo {
                input: 1,
                cache: cache.clone(),
            },
            cx(),
        )
    };
    let local = cache.clone().in_process();
    assert_eq!((run(&local), run(&local), stored()), (false, true, 0));
    assert_eq!((run(&cache), run(&cache), stored()), (false, true, 1));
    cache.forget(&echo(1), &cx()).unwrap();
    assert_eq!(stored(), 0);
    assert!(
        Echo {
            input: 1,
            cache: cache.redis_from_context()
        }
        .execute()
        .is_err()
    );
}

macro_rules! suite {
    ($(#[$attribute:meta])?) => {
        #[task]
        struct Change { id: u64, fails: bool }

        works!(Change { register!(middleware, Transaction); } -> ());

        impl Change {
            async fn body(&mut self, cx: &mut RunContext) -> Flow {
                Cache::default().forget_async(&echo(self.id), cx).await?;
                // Another request reads the old row before the commit.
                assert_eq!(hits([echo(self.id), echo(self.id)]), [false, true]);
                if self.fails { fail!() } else { Ok(()) }
            }
        }

        #[tokio::test]
        $(#[$attribute])?
        async fn a_forget_in_a_transaction_takes_effect_again_at_the_commit() {
            let database = Database::new(DRIVER).await;
            for fails in [false, true] {
                let id = fastrand::u64(..);
                _ = run(Change { id, fails }, database.context()).await.unwrap();
                assert_eq!(hits([echo(id)]), [fails]);
            }
        }
    };
}

on_each_driver!(suite);
