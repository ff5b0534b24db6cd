//! Editing an inherited stack. Each case checks the chain that runs, not only the listing.

use cmdx::prelude::*;
use cmdx_tests::parts::*;
use cmdx_tests::{mark, trace};

use crate::names;

/// `orders!("expected": Parent, statements)`.
macro_rules! orders {
    ($expected:literal: $parent:path, $($statements:tt)*) => {{
        #[task]
        struct Subject;

        #[task(extends = $parent)]
        impl Subject {
            $($statements)*
            fn work(&mut self) {}
        }

        assert!(Subject.execute().unwrap().is_success());
        let trace = trace();
        let entered: Vec<_> = trace.split(' ').filter_map(|mark| mark.strip_suffix('>')).collect();
        assert_eq!(entered.join(" "), $expected);
        assert_eq!(names::<Subject>(), $expected);
    }};
}

struct Abc;

#[stack]
impl Abc {
    register!(middleware, A);
    register!(middleware, B, name: "bee");
    register!(middleware, C);
}

struct Bound;

#[stack(extends = Abc)]
impl Bound {
    register!(middleware, D, after: [C]);
}

#[test]
fn at_counts_from_either_end_and_clamps() {
    orders!("D A B C": Abc, register!(middleware, D, at: 0););
    orders!("A B C D": Abc, register!(middleware, D, at: -1););
    orders!("A B D C": Abc, register!(middleware, D, at: -2););
    orders!("E A B C D": Abc, register!(middleware, D, at: 99999999999); register!(middleware, E, at: -99););
}

#[test]
fn deregister_takes_a_type_a_label_or_an_index() {
    orders!("B C": Abc, register!(middleware, A); deregister!(middleware, A););
    orders!("A C": Abc, deregister!(middleware, "bee"););
    orders!("A B": Abc, deregister!(middleware, at: -1););
    orders!("B C A": Abc, deregister!(middleware, A); register!(middleware, A););
    orders!("A B C": Abc, deregister!(middleware, E); deregister!(middleware, at: 3); deregister!(middleware, "none"););
}

#[test]
fn rule_1_missing_neighbours_are_appended_and_can_be_taken_over() {
    orders!("A B C": cmdx::Bare, register!(middleware, B, before: [C], after: [A]););
    orders!("A B C": cmdx::Bare, register!(middleware, B, after: [A]); register!(middleware, C); register!(middleware, A););
    orders!("A B A": cmdx::Bare, register!(middleware, B, after: A); register!(middleware, A); register!(middleware, A););
    orders!("C A B": cmdx::Bare, register!(middleware, B, after: [A]); register!(middleware, A, after: [C]););
}

#[test]
fn rule_1_a_child_block_does_not_take_over() {
    struct Automatic;

    #[stack]
    impl Automatic {
        register!(middleware, B, after: [A]);
    }

    orders!("A B A": Automatic, register!(middleware, A););
}

#[test]
fn rule_2_an_entry_goes_directly_beside_its_neighbours() {
    orders!("A B D C": Abc, register!(middleware, D, after: [A, "bee"]););
    orders!("A D B C": Abc, register!(middleware, D, before: [C, B]););
    orders!("A B C A D": Abc, register!(middleware, A); register!(middleware, D, after: [A]););
    orders!("A D B C A": Abc, register!(middleware, D, after: [A]); register!(middleware, A););
}

#[test]
fn rule_3_the_sort_moves_inherited_entries_and_keeps_inherited_constraints() {
    orders!("B C D A": Abc, register!(middleware, D, after: [C], before: [A]););
    orders!("A B E C D": Bound, register!(middleware, E, before: [C]););
    orders!("A B A E C D": Bound, register!(middleware, A); register!(middleware, E, after: [A], before: [C]););
}

#[test]
fn constraints_vanish_with_a_removed_entry() {
    orders!("A B D E C": Bound, deregister!(middleware, C); register!(middleware, C, at: 0); register!(middleware, E, after: [D], before: [C]););
}

#[test]
fn replace_takes_the_first_place_and_its_constraints() {
    orders!("E B C": Abc, register!(middleware, A); register!(middleware, E, replace: A););
    orders!("A E C": Abc, register!(middleware, E, replace: "bee"););
    orders!("A B C": Abc, register!(middleware, B, replace: B););
    orders!("A B A C E D": Bound,
        register!(middleware, E, replace: C);
        register!(middleware, A);
        register!(middleware, C, after: [A], before: [E]);
    );
}

macro_rules! audit {
    ($module:ident) => {
        mod $module {
            use super::*;

            #[derive(Default)]
            pub struct Audit<V = ()>(std::marker::PhantomData<V>);

            #[middleware]
            impl<V> Audit<V> {
                fn call<T: Task>(
                    &self,
                    task: &mut T,
                    cx: &mut RunContext,
                    next: impl Next<T>,
                ) -> Flow {
                    mark(stringify!($module));
                    next.run(task, cx).map(drop)
                }
            }
        }
    };
}

audit!(a);
audit!(b);

#[test]
fn a_generic_middleware_is_told_from_a_namesake() {
    use a::Audit as Log;

    #[task]
    struct Subject;

    #[task]
    impl Subject {
        register!(middleware, a::Audit);
        register!(middleware, a::Audit::<u8>);
        deregister!(middleware, a::Audit<_>);
        register!(middleware, <b::Audit<u8>>);
        deregister!(middleware, Log<u8>);
        fn work(&mut self) {}
    }

    assert!(Subject.execute().unwrap().is_success());
    assert_eq!(trace(), "b");
}

#[test]
fn a_removed_layer_takes_its_bounds_and_its_instance_with_it() {
    trait Billable {}

    struct Bill;

    #[middleware]
    impl Bill {
        fn new() -> Self {
            panic!("never built")
        }

        fn call<T: Task + Billable>(
            &self,
            task: &mut T,
            cx: &mut RunContext,
            next: impl Next<T>,
        ) -> Flow {
            next.run(task, cx).map(drop)
        }
    }

    struct Billing;

    #[stack(extends = Abc)]
    impl Billing {
        register!(middleware, Bill::new());
        // `Bill` has no `Default`, and needs none while it is present.
        register!(middleware, D, after: [Bill]);
    }

    orders!("A B C D": Billing, deregister!(middleware, Bill););
    orders!("A B C E D": Billing, register!(middleware, E, replace: Bill););
    orders!("": cmdx::Bare, register!(middleware, Bill::new()); deregister!(middleware, at: 0););
}

#[test]
fn explain_shows_gates_labels_and_origins() {
    #[task]
    struct Charge(u32);

    #[task(extends = Abc)]
    impl Charge {
        register!(middleware, D, at: 0, if: Self::is_large, unless: |task| task.0 == 7);
        register!(on_success, P, Self::receipt);
        register!(around_execution, E);
        register!(retry, on: [std::io::Error]);
        fn work(&mut self) {}
        fn receipt(&self) {}
        fn is_large(&self) -> bool {
            self.0 > 100
        }
    }

    let expected = "\
Charge
  D if Self::is_large unless |task| task.0 == 7  [Charge]
    A  [Abc]
      B \"bee\"  [Abc]
        C  [Abc]
          work
callbacks
  around_execution  E  [Charge]
  on_success        P  [Charge]
  on_success        receipt  [Charge]
policies
  retry  Error  [Charge]";
    assert_eq!(Charge::explain().to_string(), expected);
    assert_eq!(Charge::middleware()[0].if_gate(), Some("Self::is_large"));
}

#[test]
fn an_option_may_be_written_with_an_equals_sign() {
    use cmdx::middleware::{Correlate, Timeout, Timing};

    #[task]
    struct Export(u64);

    #[task]
    impl Export {
        register!(
            middleware,
            Timing,
            r#if = |task| task.0 == 1,
            name = "clock"
        );
        register!(middleware, Correlate, at = 0, if = false);
        register!(
            middleware,
            Timeout,
            with = |task| Timeout::secs(task.0),
            before = ["clock"]
        );
        fn work(&mut self) {}
    }

    let names = Vec::from_iter(Export::middleware().iter().map(|layer| layer.name()));
    assert_eq!(names, ["Correlate", "Timeout", "Timing"]);
    let is_timed = |seconds| {
        Export(seconds)
            .execute()
            .unwrap()
            .metadata()
            .contains_key("duration_ms")
    };
    assert_eq!([1, 2].map(is_timed), [true, false]);
}
