//! The global stack, and stacks from another crate. This file is a crate root.

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::trace;

struct App;

#[stack(global)]
impl App {
    register!(middleware, A);
}

mod base {
    use super::*;

    pub struct Base;

    #[stack]
    impl Base {
        register!(middleware, B);
        register!(middleware, C);
    }

    pub mod domain {
        use super::*;

        pub struct Domain;

        #[stack(extends = super::Base)]
        impl Domain {
            register!(middleware, D, at: 0);
            deregister!(middleware, B);
        }
    }
}

macro_rules! task {
    ($name:ident($($arguments:tt)*) $($statements:tt)*) => {
        #[task]
        struct $name;

        #[task($($arguments)*)]
        impl $name {
            $($statements)*
            fn work(&mut self) {}
        }
    };
}

#[test]
fn a_task_that_names_no_parent_gets_the_global_stack() {
    task!(Plain());
    assert!(Plain.execute().unwrap().is_success());
    assert_eq!(trace(), "A> <A");
}

#[test]
fn bare_opts_out() {
    task!(Alone(extends = cmdx::Bare));
    assert!(Alone.execute().unwrap().is_success());
    assert_eq!(trace(), "");
}

#[test]
fn each_level_edits_the_one_before_and_leaves_it_unchanged() {
    task!(Leaf(extends = base::domain::Domain) register!(middleware, E, before: [C]););
    task!(Sibling(extends = base::Base));
    assert!(Leaf.execute().unwrap().is_success());
    assert_eq!(trace(), "D> A> E> C> <C <E <A <D");
    assert!(Sibling.execute().unwrap().is_success());
    assert_eq!(trace(), "A> B> C> <C <B <A");
    let stacks: Vec<_> = Leaf::middleware()
        .iter()
        .map(|layer| layer.stack())
        .collect();
    assert_eq!(stacks, ["Domain", "App", "Leaf", "Base"]);
}

#[test]
fn another_crates_stack_brings_its_private_parts_and_its_own_global() {
    task!(Client(extends = other_crate::Library, without_global));
    assert_eq!(
        Client.execute().unwrap().metadata()["seen"],
        "secret shared secret finish"
    );
    assert_eq!(trace(), "");
}

#[test]
fn another_crates_stack_can_be_edited() {
    struct Local;

    #[stack(extends = other_crate::Library, without_global)]
    impl Local {
        register!(middleware, B, replace: other_crate::shared);
        deregister!(on_success, other_crate::Library::finish);
    }

    #[task]
    struct Client;

    #[task(extends = Local)]
    impl Client {
        deregister!(middleware, "second");
        register!(middleware, C, at: 0);
        async fn work(&mut self) {}
    }

    assert_eq!(
        pollster::block_on(Client.execute()).unwrap().metadata()["seen"],
        "secret"
    );
    assert_eq!(trace(), "C> B> <B <C");
}
