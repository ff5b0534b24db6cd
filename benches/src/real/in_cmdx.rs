//! The cases on cmdx.

use std::hint::black_box;
use std::sync::Arc;

use cmdx::middleware::{CircuitBreaker, Correlate, RateLimit, Timeout, Trace};
use cmdx::prelude::*;

use super::{Batch, HOUR, LIMIT, OutOfStock, QUOTA, call, on_tokio};

macro_rules! tasks {
    ($($name:ident [$($layer:expr),*] |$this:ident, $cx:pat_param| -> $value:ty $work:block)*) => {$(
        #[task]
        struct $name(u64);

        #[task]
        impl $name {
            $(register!(middleware, $layer);)*
            async fn work(&mut $this, $cx: &mut RunContext) -> Flow<$value> $work
        }
    )*};
    ($($name:ident $layers:tt)*) => {
        tasks!($($name $layers |self, _| -> () { self.0 = call(self.0).await?; Ok(()) })*);
    };
}

tasks! {
    Plain []
    Timed [Timeout::new(LIMIT)]
    Guarded [CircuitBreaker::new("gateway")]
    Limited [RateLimit::new(QUOTA, HOUR)]
    Traced [Trace]
    Correlated [Correlate]
    All [Correlate, Trace, RateLimit::new(QUOTA, HOUR), Timeout::new(LIMIT), CircuitBreaker::new("gateway")]
}

tasks! {
    Declined [] |self, _| -> () {
        self.0 = call(self.0).await?;
        fail!("declined", code: "declined")
    }
    Parent [] |self, cx| -> () {
        for _ in 0..3 {
            let child = cx.run_async(Plain(self.0)).await?;
            throw!(child);
            self.0 = child.task().0;
        }
        Ok(())
    }
    Valued [] |self, _| -> u64 { Ok(call(self.0).await?) }
    Refused [] |self, _| -> () {
        self.0 = call(self.0).await?;
        reject!(OutOfStock)
    }
    Undoable [] |self, cx| -> u64 {
        let n = call(self.0).await?;
        cx.on_undo(move || { black_box(n); });
        Ok(n)
    }
    Stepped [] |self, cx| -> u64 { cx.step_async(Undoable(self.0)).await }
    Joined [] |self, cx| -> u64 {
        let (one, other) = cx.join_async((Valued(self.0), Valued(self.0))).await?;
        Ok(one + other)
    }
}

macro_rules! field {
    ($run:expr) => {
        $run.await.expect("an outcome").task().0
    };
}

macro_rules! value {
    ($run:expr) => {
        $run.await
            .expect("an outcome")
            .into_value()
            .expect("a value")
    };
}

pub fn batches() -> Vec<Batch> {
    on_tokio! {
        "all/cmdx" => {} |n| field!(All(n).execute());
        "timeout/cmdx" => {} |n| field!(Timed(n).execute());
        "correlate/cmdx" => {} |n| field!(Correlated(n).execute());
        "limit/cmdx" => {} |n| field!(Limited(n).execute());
        "trace/cmdx" => {} |n| field!(Traced(n).execute());
        "breaker/cmdx" => {} |n| field!(Guarded(n).execute());
        "fail/cmdx" => {} |n| field!(Declined(n).execute());
        "values/cmdx" => { let (pool, client) = (Arc::new(1_u8), Arc::new(2_u16)); }
            |n| field!(Plain(n).execute_in(RunContext::new().with(pool.clone()).with(client.clone())));
        "nested/cmdx" => {} |n| field!(Parent(n).execute());
        "bare/cmdx" => {} |n| field!(Plain(n).execute());
        "value/cmdx" => {} |n| value!(Valued(n).execute());
        "reject/cmdx" => {} |n| field!(Refused(n).execute());
        "step/cmdx" => {} |n| value!(Stepped(n).execute());
        "join/cmdx" => {} |n| value!(Joined(n).execute());
    }
}
