//! What a run costs, and how deep a stack can go at the default recursion limit.

use std::hint::black_box;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use cmdx::prelude::*;
use cmdx_tests::yield_once;

trait Counted {
    fn count(&mut self);
}

#[middleware(also_sync)]
async fn pass<T: Task + Counted + Send>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    task.count();
    next.run(task, cx).await?;
    Ok(())
}

#[derive(Default)]
struct Stateful(AtomicU32);

#[middleware(also_sync)]
impl Stateful {
    async fn call_async<T: Task + Counted + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        self.0.fetch_add(1, Relaxed);
        task.count();
        // Two uses of `next` keep this on the plain path, with two futures a layer.
        if black_box(true) {
            next.run(task, cx).await?
        } else {
            next.attempt(task, cx).await?
        };
        Ok(())
    }
}

#[callback]
fn tick<T: Counted>(task: &mut T) {
    task.count();
}

/// `stack!(Name: Parent, [ten copies of these] once)`.
macro_rules! stack {
    ($name:ident: $parent:path, [$($ten:tt)*] $($once:tt)*) => {
        struct $name;

        #[stack(extends = $parent, requires(Counted))]
        impl $name {
            $($ten)* $($ten)* $($ten)* $($ten)* $($ten)* $($ten)* $($ten)* $($ten)* $($ten)* $($ten)*
            $($once)*
        }
    };
}

macro_rules! task {
    ($name:ident: $parent:path, $($items:tt)*) => {
        #[task]
        struct $name(u32);

        impl Counted for $name {
            fn count(&mut self) {
                self.0 += 1;
            }
        }

        #[task(extends = $parent)]
        impl $name {
            $($items)*
        }
    };
}

stack!(Ten: cmdx::Bare, [register!(middleware, pass);]);
stack!(Twenty: Ten, [register!(middleware, pass);]);
stack!(ThirtyTwo: Twenty, [register!(middleware, Stateful, if: true);] register!(middleware, pass); register!(middleware, pass););
stack!(TenHeavy: cmdx::Bare, [register!(middleware, Stateful::default());]);
stack!(EveryEvent: Ten, []
    register!(middleware, Stateful::default(), at: 0, if: |_, cx| cx.status().is_none());
    deregister!(middleware, at: -1);
    register!(before_execution, tick);
    register!(before_validation, tick);
    register!(around_execution, pass);
    register!(after_execution, tick);
    register!(on_complete, |task| task.count());
    register!(on_interrupted, tick);
    register!(on_success, tick);
    register!(on_skipped, tick);
    register!(on_failed, tick);
    register!(on_ok, tick);
    register!(on_ko, tick);
    register!(retry);
);

fn poll_to_end<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        {
            return output;
        }
    }
}

/// The allocations of a thread that has made such a run before.
fn allocations(run: impl Fn()) -> u64 {
    run();
    allocation_counter::measure(run).count_total
}

#[test]
fn the_allocation_counter_counts() {
    task!(Noted: Ten, fn work(&mut self) -> Flow { skip!(key: 1) });
    assert!(allocations(|| drop(Noted(0).execute())) > 0);
}

#[test]
fn ten_sync_layers_and_every_event_allocate_nothing() {
    task!(Subject: EveryEvent, fn work(&mut self) {});
    assert_eq!(
        allocations(|| assert_eq!(Subject(0).execute().unwrap().task().0, 17)),
        0
    );
}

#[test]
fn ten_async_layers_and_every_event_allocate_nothing() {
    task!(Subject: EveryEvent,
        register!(on_success, async |task| { yield_once().await; task.count() });
        async fn work(&mut self) { yield_once().await }
    );
    task!(Heavy: TenHeavy, async fn work(&mut self) {});
    assert_eq!(
        allocations(|| assert_eq!(poll_to_end(Subject(0).execute()).unwrap().task().0, 18)),
        0
    );
    assert_eq!(
        allocations(|| assert_eq!(poll_to_end(Heavy(0).execute()).unwrap().task().0, 10)),
        0
    );
}

#[test]
fn a_literal_halt_and_passing_checks_allocate_nothing() {
    #[task]
    struct Checked(
        #[input(min = 1, max = 9)] u32,
        #[input(present)] &'static str,
        #[output] Option<u32>,
    );

    #[task]
    impl Checked {
        fn work(&mut self) -> Flow {
            self.2 = Some(0);
            if self.0 == 1 {
                Ok(())
            } else {
                fail!("too many")
            }
        }
    }

    assert_eq!(
        allocations(|| assert!(Checked(1, "x", None).execute().unwrap().is_success())),
        0
    );
    assert_eq!(
        allocations(|| assert_eq!(
            Checked(2, "x", None).execute().unwrap().reason(),
            Some("too many")
        )),
        0
    );
}

#[test]
fn a_future_grows_linearly_around_a_large_work() {
    async fn large() {
        let buffer = [1_u8; 8_192];
        yield_once().await;
        black_box(&buffer);
    }

    task!(None: cmdx::Bare, async fn work(&mut self) { large().await });
    task!(Light: Ten, async fn work(&mut self) { large().await });
    task!(Heavy: TenHeavy, async fn work(&mut self) { large().await });
    let base = size_of_val(&None(0).execute());
    assert!((8_192..8_192 + 512).contains(&base), "{base}");
    for size in [
        size_of_val(&Light(0).execute()),
        size_of_val(&Heavy(0).execute()),
    ] {
        assert!(size - base <= 10 * 160, "{size} against {base}");
    }
}

#[tokio::test]
async fn thirty_two_async_layers_build_and_run() {
    task!(Deep: ThirtyTwo, async fn work(&mut self) { yield_once().await });
    assert_eq!(
        tokio::spawn(Deep(0).execute())
            .await
            .unwrap()
            .unwrap()
            .task()
            .0,
        32
    );
}

#[tokio::test]
async fn three_nested_tasks_run_from_three_nested_functions() {
    task!(Inner: EveryEvent, async fn work(&mut self) { yield_once().await });
    task!(Middle: TenHeavy, async fn work(&mut self, cx: &mut RunContext) -> Flow {
        self.0 += cx.run_async(Inner(0)).await?.task().0;
        Ok(())
    });
    task!(Outer: EveryEvent, async fn work(&mut self, cx: &mut RunContext) -> Flow {
        self.0 += cx.run_async(Middle(0)).await?.task().0;
        Ok(())
    });

    async fn third() -> u32 {
        Outer(0).execute().await.unwrap().task().0
    }
    async fn second() -> u32 {
        third().await + 1
    }
    async fn first() -> u32 {
        second().await + 1
    }

    assert_eq!(tokio::spawn(first()).await.unwrap(), 17 + 10 + 17 + 2);
}

#[test]
fn full_tables_build_run_and_reorder() {
    #[middleware(also_sync)]
    async fn last<T: Task + Send>(
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        next.run(task, cx).await.map(drop)
    }

    stack!(Full: ThirtyTwo,
        [
            register!(middleware, pass, if: true);
            register!(middleware, pass, at: 1);
            register!(middleware, pass);
            register!(on_success, tick, tick, tick, tick, tick, tick);
        ]
        register!(middleware, last);
        register!(middleware, pass, after: [last], before: [Stateful]);
        register!(on_ok, tick, tick, tick);
    );
    task!(Blocking: Full,
        deregister!(middleware, at: -1);
        register!(middleware, Stateful, at: 63);
        register!(on_ok, tick);
        deregister!(on_failed);
        fn work(&mut self) {}
    );
    task!(Awaiting: Full, register!(on_ok, async |task| task.count()); async fn work(&mut self) {});

    assert_eq!(Blocking::middleware().len(), cmdx::MAX_ENTRIES);
    assert_eq!(Blocking(0).execute().unwrap().task().0, 63 + 64);
    assert_eq!(
        poll_to_end(Awaiting(0).execute()).unwrap().task().0,
        63 + 64
    );
}

#[test]
fn full_stacks_nest() {
    stack!(Sixty: Twenty, [
        register!(middleware, pass);
        register!(middleware, pass);
        register!(middleware, pass, if: |_| black_box(true));
        register!(middleware, Stateful);
    ]);
    task!(Child: Sixty, async fn work(&mut self) {});
    task!(Parent: Sixty, async fn work(&mut self, cx: &mut RunContext) -> Flow {
        self.0 += cx.run_async(Child(0)).await?.task().0;
        Ok(())
    });
    assert_eq!(poll_to_end(Parent(0).execute()).unwrap().task().0, 120);
}

#[test]
fn tasks_under_ten_layers_nest_by_execute() {
    macro_rules! nests {
        ($($parent:ident -> $child:ident),*) => {$(
            task!($parent: Ten, async fn work(&mut self) -> Flow {
                self.0 += $child(0).execute().await?.task().0;
                Ok(())
            });
        )*};
    }
    nests!(First -> Second, Second -> Third, Third -> Last);
    task!(Last: Ten, async fn work(&mut self) {});
    assert_eq!(poll_to_end(First(0).execute()).unwrap().task().0, 40);
}

#[derive(Default)]
struct Halves;

#[middleware]
impl Halves {
    fn before<T: Counted>(&self, task: &mut T, _: &mut RunContext) -> Flow<u8> {
        task.count();
        Ok(1)
    }

    fn after<T: Counted>(
        &self,
        _: u8,
        task: &mut T,
        _: &mut RunContext,
        result: Flow<Status>,
    ) -> Flow {
        task.count();
        result.map(drop)
    }
}

#[test]
fn a_full_stack_of_halves_builds_and_needs_no_box() {
    stack!(Thirty: cmdx::Bare, [register!(middleware, Halves); register!(middleware, Halves); register!(middleware, Halves, if: |_| true);]);
    stack!(Fifty: Thirty, [register!(middleware, Halves); register!(middleware, Halves);]);
    stack!(Full: Fifty, [register!(middleware, pass);]
        register!(middleware, Halves); register!(middleware, Halves); register!(middleware, Halves); register!(middleware, Halves);
    );
    task!(Awaits: Full, async fn work(&mut self) { yield_once().await });
    task!(Blocks: Full, fn work(&mut self) {});
    assert_eq!(Awaits::middleware().len(), cmdx::MAX_ENTRIES);
    assert_eq!(
        allocations(|| assert_eq!(poll_to_end(Awaits(0).execute()).unwrap().task().0, 118)),
        0
    );
    assert_eq!(Blocks(0).execute().unwrap().task().0, 118);
}
