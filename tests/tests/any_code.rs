//! The macros, in the kinds of Rust code that break careless ones.

use std::fmt::Debug;

use cmdx::prelude::*;
use cmdx_tests::parts::{A, B, P};
use cmdx_tests::{mark, trace};
use pollster::block_on;

#[test]
fn type_const_and_lifetime_parameters() {
    #[task]
    struct Take<'a, V: ?Sized, const N: usize = 2>
    where
        V: Debug,
    {
        #[input(min_len = N)]
        items: &'a [&'a V],
        #[output]
        first: Option<&'a V>,
    }

    #[task]
    impl<'a, V: ?Sized, const N: usize> Take<'a, V, N>
    where
        V: Debug,
    {
        register!(middleware, A, if: N > 1);
        register!(middleware, B, before: [A], unless: |task| task.items.is_empty());
        register!(on_success, Self::show);

        fn work(&mut self) {
            self.first = Some(self.items[0]);
        }

        fn show(&self) {
            mark(format!("{:?}", self.first));
        }
    }

    let local = String::from("x");
    let items = [&*local, "y"];
    assert!(
        Take::<str> {
            items: &items,
            first: None
        }
        .execute()
        .unwrap()
        .is_success()
    );
    assert_eq!(trace(), r#"B> A> Some("x") <A <B"#);
    assert!(
        Take::<str, 3> {
            items: &items,
            first: None
        }
        .execute()
        .unwrap()
        .is_failed()
    );
}

#[test]
fn an_async_task_that_is_generic_and_borrows() {
    #[task]
    struct Push<'a, T>(&'a mut Vec<T>, T);

    #[task]
    impl<T: Clone + Send> Push<'_, T> {
        register!(middleware, A);
        register!(middleware, async |task, cx, next| next.run(task, cx).await.map(drop), at: 0);
        register!(on_success, P, Self::again);

        async fn work(&mut self) {
            self.0.push(self.1.clone());
        }

        async fn again(&mut self) {
            self.work().await;
        }
    }

    let mut list = Vec::new();
    assert!(block_on(Push(&mut list, 7).execute()).unwrap().is_success());
    assert_eq!(list, [7, 7]);
}

#[test]
fn tuple_structs_and_raw_identifiers() {
    #[middleware]
    fn r#loop<T: Task>(r#in: &mut T, r#as: &mut RunContext, r#do: impl Next<T>) -> Flow {
        r#do.run(r#in, r#as).map(drop)
    }

    #[task]
    #[expect(non_camel_case_types)]
    struct r#match {
        #[input(present)]
        r#type: String,
    }

    #[task]
    impl r#match {
        register!(middleware, r#loop, if: Self::r#if);
        fn r#work(&mut self) {}
        fn r#if(&self) -> bool {
            true
        }
    }

    #[task]
    struct Pair(#[input(min = 1)] u8, #[output] Option<u8>);

    #[task]
    impl Pair {
        fn work(&mut self) {}
    }

    assert_eq!(
        r#match {
            r#type: String::new()
        }
        .execute()
        .unwrap()
        .to_string(),
        "match failed: type must be present"
    );
    assert_eq!(r#match::middleware()[0].name(), "loop");
    assert!(
        !Pair(0, None)
            .execute()
            .unwrap()
            .errors()
            .get("0")
            .is_empty()
    );
    assert!(
        !Pair(1, None)
            .execute()
            .unwrap()
            .errors()
            .get("1")
            .is_empty()
    );
}

#[test]
fn other_attributes_in_either_order() {
    macro_rules! check {
        ($(#[$first:meta])*) => {{
            $(#[$first])*
            #[repr(C)]
            struct Order {
                /// Documented.
                #[serde(rename = "qty")]
                #[input(min = 1)]
                quantity: u8,
                #[output]
                #[serde(skip)]
                total: Option<u8>,
            }

            #[allow(dead_code)]
            #[task]
            #[allow(unused)]
            impl Order {
                const PRICE: u8 = 2;

                #[inline(never)]
                fn work(&mut self) {
                    self.total = Some(self.quantity * Self::PRICE);
                }
            }

            let order: Order = serde_json::from_str(r#"{"qty":3}"#).unwrap();
            assert_eq!(order.clone().execute().unwrap().task().total, Some(6));
        }};
    }

    check!(#[task] #[derive(Clone, serde::Deserialize)]);
    check!(#[derive(Clone, serde::Deserialize)] #[task]);
}

#[test]
fn cfg_on_statements_methods_and_fields() {
    #[task]
    struct Configured {
        #[cfg(not(test))]
        #[input(min = 1)]
        absent: Missing,
        #[cfg(test)]
        #[cfg_attr(test, input(min = 1))]
        checked: u8,
        #[cfg_attr(not(test), input(min = 1))]
        unchecked: u8,
        #[cfg_attr(not(test), output)]
        optional: Option<u8>,
    }

    #[task]
    impl Configured {
        #[cfg(test)]
        register!(middleware, A);
        #[cfg(not(test))]
        register!(middleware, Missing);
        #[cfg_attr(test, cfg(false))]
        deregister!(middleware, A);
        #[cfg_attr(not(test), cfg(false))]
        register!(middleware, B, at: 0);

        #[cfg(not(test))]
        async fn work(&mut self) {}

        #[cfg(test)]
        #[cfg_attr(test, inline)]
        fn work(&mut self) {
            mark(format!("{} {:?}", self.unchecked, self.optional));
        }

        #[cfg(not(test))]
        fn rollback(&mut self) {}
    }

    let run = |checked| {
        Configured {
            checked,
            unchecked: 0,
            optional: None,
        }
        .execute()
        .unwrap()
    };
    assert!(run(1).is_success());
    assert_eq!(trace(), "B> A> 0 None <A <B");
    assert!(run(0).is_failed() && !run(0).rolled_back());
}

#[test]
fn tasks_made_by_macro_rules() {
    macro_rules! make {
        ($name:ident: $field:ty, $layer:path, $other:ty, $at:literal, $gate:expr, $min:expr, $parent:path, $($item:item)*) => {
            #[task]
            struct $name(#[input(min = $min)] $field);

            #[task(extends = $parent)]
            impl $name {
                register!(middleware, $layer, if: $gate);
                register!(middleware, $other, at: $at);
                deregister!(middleware, $other);
                register!(middleware, $other, before: [$layer]);
                $($item)*
            }
        };
    }

    make!(Open: u8, A, B, -1, |task| task.0 > 0, 1, cmdx::Bare, fn work(&mut self) {});
    make!(Closed: i64, B, A, 0, false, -1 - 1, cmdx::Bare, async fn work(&mut self) {});
    assert!(Open(1).execute().unwrap().is_success());
    assert!(block_on(Closed(-2).execute()).unwrap().is_success());
    assert_eq!(trace(), "B> A> <A <B A> <A");
}

#[test]
fn variables_called_task_cx_and_next() {
    #[middleware]
    async fn next<T: Task + Send>(
        cx: &mut T,
        next: &mut RunContext,
        task: impl AsyncNext<T>,
    ) -> Flow {
        task.run(cx, next).await.map(drop)
    }

    #[task]
    struct Names {
        task: u8,
        cx: u8,
        next: u8,
    }

    #[task]
    impl Names {
        register!(middleware, next, if: |cx, task| cx.task == 1 && task.status().is_none());
        register!(middleware, async |next, task, cx| cx
            .run(next, task)
            .await
            .map(drop));

        async fn work(&mut self) -> Flow {
            let Self { task, cx, next } = *self;
            let (signal, outcome) = (4, 5);
            success!("{task}{cx}{next}{outcome}", signal: signal)
        }
    }

    let outcome = block_on(
        Names {
            task: 1,
            cx: 2,
            next: 3,
        }
        .execute(),
    )
    .unwrap();
    assert_eq!(
        (outcome.reason(), &outcome.metadata()["signal"]),
        (Some("1235"), &4.into())
    );
}

#[test]
fn bounds_of_every_shape_reach_the_middleware() {
    trait Source {
        type Item;
        fn item(&self) -> Self::Item;
    }

    #[middleware(also_sync)]
    async fn show<T>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow
    where
        T: Task + Send + Debug,
    {
        mark(format!("{task:?}"));
        next.run(task, cx).await.map(drop)
    }

    #[callback]
    fn item<T: Source<Item: Debug> + for<'a> PartialEq<&'a str> + 'static>(task: &T) {
        mark(format!("{:?} {}", task.item(), *task == "x"));
    }

    #[task]
    #[derive(Debug)]
    struct Bounded;

    impl Source for Bounded {
        type Item = u8;
        fn item(&self) -> u8 {
            7
        }
    }

    impl PartialEq<&str> for Bounded {
        fn eq(&self, other: &&str) -> bool {
            *other == "x"
        }
    }

    #[task]
    impl Bounded {
        register!(middleware, show);
        register!(on_ok, item);
        fn work(&mut self) {}
    }

    assert!(Bounded.execute().unwrap().is_success());
    assert_eq!(trace(), "Bounded 7 true");
}

mod shadowing {
    #![allow(dead_code, non_camel_case_types, unused_macros)]

    struct Result;
    struct Option;
    struct Ok;
    struct Err;
    struct Some;
    struct None;
    struct Box;
    struct Flow;
    struct Send;
    struct Future;
    struct Default;
    struct bool;
    struct str;
    mod core {}
    mod std {}
    mod cmdx {}
    macro_rules! concat {
        () => {};
    }
    macro_rules! format_args {
        () => {};
    }

    use ::cmdx as commands;
    include!("../fixtures/every_form.rs");
}

#[no_implicit_prelude]
mod no_prelude {
    use ::cmdx as commands;
    include!("../fixtures/every_form.rs");
}

#[test]
fn shadowed_names_and_no_prelude() {
    shadowing::check();
    no_prelude::check();
}
