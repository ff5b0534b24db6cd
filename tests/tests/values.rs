//! Values, dependencies and rejections.

use std::sync::Arc;
use std::time::Duration;

use cmdx::MissingValue;
use cmdx::middleware::CircuitBreaker;
use cmdx::prelude::*;
use cmdx_tests::{Flaky, Wrapped, mark, trace};
use pollster::block_on;

/// Private and not `Clone`, though its task is public.
#[derive(Debug, PartialEq)]
struct Receipt(u32);

/// Returns what its function does.
#[task]
#[derive(Clone)]
pub struct Issue(fn() -> Flow<Receipt>);

#[task]
impl Issue {
    register!(after_execution, |_, cx| mark(format!(
        "{:?}",
        cx.value::<Receipt>()
    )));

    fn work(&mut self) -> Flow<Receipt> {
        self.0()
    }
}

#[test]
fn a_value_reaches_a_callback_a_parent_and_the_caller() {
    #[task]
    struct Parent;

    #[task]
    impl Parent {
        async fn work(&mut self, cx: &mut RunContext) -> Result<Receipt, cmdx::Error> {
            cx.run(Issue(|| Ok(Receipt(7))))?.into_value()
        }
    }

    let outcome = block_on(Parent.execute()).unwrap();
    assert_eq!(outcome.value().unwrap().0, 7);
    assert_eq!(outcome.into_value().unwrap(), Receipt(7));
    assert_eq!(trace(), "Some(Receipt(7))");
}

#[test]
fn a_halt_leaves_no_value_but_a_unit() {
    #[task]
    struct Nothing;

    #[task]
    impl Nothing {
        fn work(&mut self) -> Flow {
            skip!()
        }
    }

    let kind = |work| {
        Issue(work)
            .execute()
            .unwrap()
            .into_value()
            .unwrap_err()
            .kind()
    };
    assert_eq!(kind(|| fail!()), ErrorKind::Failed);
    assert_eq!(kind(|| skip!()), ErrorKind::NoValue);
    assert_eq!(kind(|| success!()), ErrorKind::NoValue);
    assert_eq!(Nothing.execute().unwrap().into_value(), Ok(()));
}

#[test]
fn a_discarded_or_failed_attempt_leaves_no_value() {
    #[task]
    struct Answered(bool, #[output] Option<u8>);

    #[task]
    impl Answered {
        register!(middleware, |task, cx, next| next
            .run(task, cx)
            .map(drop)
            .or_else(|_| skip!()));
        register!(on_success, || Flow::Err(Flaky.into()));

        fn work(&mut self) -> Flow<u8> {
            self.1 = self.0.then_some(1);
            Ok(1)
        }
    }

    for sets_output in [true, false] {
        assert_eq!(Answered(sets_output, None).execute().unwrap().value(), None);
    }
}

#[test]
fn a_value_that_a_layer_sets_in_a_task_without_one_is_dropped_after_the_last_event() {
    #[task]
    struct Quiet(Arc<u8>);

    #[task]
    impl Quiet {
        register!(before_execution, |task, cx| cx.set_value(task.0.clone()));
        async fn work(&mut self) {}
    }

    #[task]
    struct Heard(Arc<u8>);

    #[task]
    impl Heard {
        register!(on_success, |task, cx| cx.set_value(task.0.clone()));
        register!(telemetry, |event| {
            if let Event::Executed { cx, .. } = event {
                mark(format!("{:?}", cx.value::<Arc<u8>>()));
            }
        });
        async fn work(&mut self) {}
    }

    async fn run_each_way<T: AsyncTask>(task: impl Fn() -> T) {
        assert!(task().execute().await.unwrap().is_success());
        assert!(task().execute_in(RunContext::new()).await.is_ok());
        assert!(task().execute_mut(RunContext::new()).await.is_ok());
        assert!(RunContext::new().run_async(task()).await.is_ok());
    }

    let value = Arc::new(7);
    block_on(run_each_way(|| Quiet(value.clone())));
    block_on(run_each_way(|| Heard(value.clone())));
    assert_eq!(Arc::strong_count(&value), 1);
    assert_eq!(trace(), "Some(7) Some(7) Some(7) Some(7)");
}

#[test]
fn clones_share_the_value_and_the_last_can_take_it() {
    let outcome = Issue(|| Ok(Receipt(1))).execute().unwrap();
    let clone = outcome.clone();
    assert!(std::ptr::eq(
        clone.value().unwrap(),
        outcome.value().unwrap()
    ));
    assert_eq!(clone.into_value().unwrap_err().kind(), ErrorKind::NoValue);
    assert_eq!(outcome.into_value(), Ok(Receipt(1)));
}

#[test]
fn a_value_costs_one_allocation_and_a_unit_none() {
    #[task]
    struct Give<V>(Option<V>);

    #[task]
    impl<V: Send + Sync + 'static> Give<V> {
        fn work(&mut self) -> Result<V, Flaky> {
            self.0.take().ok_or(Flaky)
        }
    }

    fn allocations<V: Send + Sync + 'static>(value: V) -> u64 {
        let run = || assert!(Give(Some(value)).execute().unwrap().into_value().is_ok());
        allocation_counter::measure(run).count_total
    }

    assert_eq!((allocations([7_u64; 9]), allocations(())), (1, 0));
}

#[derive(Clone, Debug)]
struct Shop(&'static str);

type MaybeUser = Option<u32>;

struct Audited;

#[stack]
impl Audited {
    register!(on_failed, Self::alert);
    register!(on_success, Self::dropped);

    async fn alert<T>(_: &mut T, shop: Shop) {
        mark(format!("alert:{}", shop.0));
    }

    fn dropped<T>(_: &T, _: u8) {}
}

#[callback]
fn note<T: Task>(_: &T, shop: Option<Shop>, cx: &RunContext) {
    mark(format!("{}:{}", cx.task_name(), shop.is_some()));
}

#[task]
struct Sell;

#[task(extends = Audited)]
impl Sell {
    deregister!(on_success);
    register!(after_execution, note);

    async fn work(&mut self, shop: Shop, cx: &mut RunContext, user: MaybeUser) -> Flow {
        cx.remove::<u32>();
        fail!("{} {user:?}", shop.0)
    }

    fn rollback(&mut self, user: Option<u32>) {
        mark(format!("rollback:{user:?}"));
    }
}

#[test]
fn parameters_by_value_are_cloned_out_of_the_context() {
    let run = |cx: RunContext| block_on(Sell.execute_in(cx.with(Shop("acme")))).unwrap();
    assert_eq!(
        run(RunContext::new().with(7_u32)).reason(),
        Some("acme Some(7)")
    );
    assert_eq!(trace(), "rollback:None Sell:true alert:acme");
    assert_eq!(run(RunContext::new()).reason(), Some("acme None"));
}

#[test]
fn an_async_task_with_dependencies_gives_its_value_to_every_caller() {
    #[task]
    struct Name;

    #[task]
    impl Name {
        async fn work(&mut self, shop: Option<Shop>) -> Result<&'static str, Flaky> {
            Ok(shop.map_or("nobody", |shop| shop.0))
        }
    }

    let acme = || RunContext::new().with(Shop("acme"));
    let name = |result: Result<Outcome<Name>, cmdx::Error>| result.unwrap().into_value();
    assert_eq!(name(block_on(Name.execute())), Ok("nobody"));
    assert_eq!(name(block_on(Name.execute_strict())), Ok("nobody"));
    assert_eq!(name(block_on(Name.execute_in(acme()))), Ok("acme"));
    assert_eq!(name(block_on(acme().run_async(Name))), Ok("acme"));
    assert_eq!(block_on(acme().step_async(Name)).unwrap(), "acme");
}

#[test]
fn a_missing_dependency_is_the_error_of_require() {
    let error = block_on(Sell.execute()).unwrap_err();
    assert_eq!(error.layer(), Some("alert"));
    let missing = error.report().unwrap().downcast_ref::<MissingValue>();
    assert!(missing.unwrap().type_name().ends_with("::Shop"));
}

#[test]
fn explain_lists_the_dependencies_that_remain() {
    let explanation = Sell::explain().to_string();
    let expected = "
  work      Shop  [Sell]
  work      MaybeUser  [Sell]
  rollback  Option<u32>  [Sell]
  alert     Shop  [Audited]";
    assert_eq!(explanation.split_once("dependencies").unwrap().1, expected);
}

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("sold out")]
    SoldOut,
    #[error("internal")]
    Io(#[from] std::io::Error),
    #[error("nested")]
    Task(#[from] cmdx::Error),
}

type PassOn = fn(Outcome<Deep>) -> Flow;

const WAYS_TO_PASS_ON: [PassOn; 4] = [
    |outcome| {
        throw!(outcome);
        Ok(())
    },
    |outcome| Ok(outcome.strict().map(drop)?),
    |outcome| Ok(outcome.into_value()?),
    |outcome| Ok(outcome.into_value().map_err(anyhow::Error::from)?),
];

#[task]
struct Deep(u8, PassOn, fn() -> Flow);

#[task]
impl Deep {
    register!(retry, limit: 1, delay: Duration::ZERO);
    register!(telemetry, |event| drop(format!("{event:?}")));

    fn work(&mut self, cx: &mut RunContext) -> Flow {
        let Some(depth) = self.0.checked_sub(1) else {
            mark("work");
            return self.2();
        };
        self.1(cx.run(Deep(depth, self.1, self.2))?)
    }
}

#[test]
fn a_rejection_stays_one_and_comes_back_owned() {
    for pass_on in WAYS_TO_PASS_ON {
        let task = Deep(
            3,
            pass_on,
            || reject!(AppError::SoldOut, code: "stock", left: 0),
        );
        let error = task.execute_strict().unwrap_err();
        let report = error.report().unwrap();
        assert_eq!(
            (report.reason(), report.code()),
            (Some("sold out"), Some("stock"))
        );
        assert!(report.cause().is_none() && report.downcast_ref::<AppError>().is_some());
        assert_eq!(report.metadata()["left"], 0);
        assert_eq!(trace(), "work");
        assert!(matches!(error.downcast(), Ok(AppError::SoldOut)));
    }
}

#[test]
fn a_fault_of_the_same_type_is_retried_and_comes_back_owned() {
    for pass_on in WAYS_TO_PASS_ON {
        let task = Deep(3, pass_on, || {
            Err(AppError::from(std::io::Error::other("reset")))?
        });
        let error = task.execute_strict().unwrap_err();
        assert!(trace().starts_with("work work"));
        assert!(matches!(error.downcast(), Ok(AppError::Io(_))));
    }
}

#[test]
fn a_wrapped_rejection_is_one_too() {
    let pass_on: PassOn = |outcome| Ok(outcome.into_value().map_err(AppError::Task)?);
    let task = Deep(1, pass_on, || Err(Halt::rejected(Flaky)));
    let error = task.execute_strict().unwrap_err();
    assert_eq!(trace(), "work");
    assert!(error.downcast::<Flaky>().is_ok());
}

#[test]
fn rejecting_with_errors_is_invalid_input() {
    let task = Deep(1, WAYS_TO_PASS_ON[1], || {
        reject!(Errors::of("email", "is taken"))
    });
    let outcome = task.execute().unwrap();
    assert_eq!(outcome.errors().get("email"), ["is taken"]);
    assert_eq!((outcome.code(), outcome.retries()), (Some("invalid"), 0));
}

#[test]
fn a_missing_output_is_not_invalid_input() {
    #[task]
    struct Lazy(#[output] Option<u8>);

    #[task]
    impl Lazy {
        fn work(&mut self) {}
    }

    assert_eq!(Lazy(None).execute().unwrap().code(), None);
}

#[test]
fn a_rejection_settles_a_run_from_a_middleware_and_opens_no_circuit() {
    #[task]
    struct Guarded;

    #[task]
    impl Guarded {
        register!(middleware, CircuitBreaker::default().threshold(1));
        register!(middleware, |_, _, _| reject!(Flaky));
        fn work(&mut self) {}
    }

    for _ in 0..3 {
        assert_eq!(Guarded.execute().unwrap().reason(), Some("flaky"));
    }
}

#[test]
fn an_error_that_cannot_be_taken_leaves_the_whole() {
    let error = || Issue(|| Err(Wrapped(Flaky))?).execute_strict().unwrap_err();
    let source_only = error().downcast::<Flaky>().unwrap_err();
    assert!(source_only.downcast::<Wrapped>().is_ok());

    let (error, clone) = {
        let error = error();
        (error.clone(), error)
    };
    let shared = error.downcast::<Wrapped>().unwrap_err();
    assert!(shared.report().unwrap().downcast_ref::<Flaky>().is_some());
    drop(clone);
    assert!(shared.downcast::<Wrapped>().is_ok());
}

#[test]
fn an_error_is_found_inside_any_pointer() {
    #[task]
    struct Call(fn() -> Flow);

    #[task]
    impl Call {
        register!(retry, on: [Flaky], limit: 1, delay: Duration::ZERO);
        fn work(&mut self) -> Flow {
            self.0()
        }
    }

    type Shared = Arc<dyn std::error::Error + Send + Sync>;
    let cases: [(fn() -> Flow, bool); 7] = [
        (|| Err(Box::new(Flaky))?, true),
        (|| Err(Arc::new(Flaky))?, true),
        (|| Err(anyhow::Error::new(Box::new(Flaky)))?, true),
        (|| Err(Arc::new(Box::new(Flaky)))?, false),
        (|| Err(Arc::new(Flaky) as Shared)?, false),
        (|| Err(Box::new(Wrapped(Flaky)))?, false),
        (
            || Err(Arc::new(std::io::Error::other(Box::new(Flaky))))?,
            false,
        ),
    ];
    for (index, (work, can_be_taken)) in cases.into_iter().enumerate() {
        let error = Call(work).execute_strict().unwrap_err();
        assert_eq!(error.report().unwrap().retries(), 1, "{index}");
        assert!(error.downcast_ref::<Flaky>().is_some(), "{index}");
        assert_eq!(error.downcast::<Flaky>().is_ok(), can_be_taken, "{index}");
    }
}

#[test]
fn a_value_and_an_output_may_borrow_for_static() {
    #[task]
    struct Greet(#[output] Option<&'static str>);

    #[task]
    impl Greet {
        fn work(&mut self) -> Flow<Vec<&'static str>> {
            Ok(vec![*self.0.insert("hello")])
        }
    }

    assert_eq!(
        Greet(None).execute().unwrap().into_value().unwrap(),
        ["hello"]
    );
}
