//! Middleware and callbacks that leave marks, for tasks that are sync or async.

use cmdx::prelude::*;

use crate::mark;

/// Marks `Name>` now, and `<Name` however the layer is left.
struct Marks(&'static str);

impl Marks {
    fn enter(name: &'static str) -> Self {
        mark(format!("{name}>"));
        Self(name)
    }
}

impl Drop for Marks {
    fn drop(&mut self) {
        mark(format!("<{}", self.0));
    }
}

macro_rules! passing {
    ($($name:ident)*) => {$(
        /// Runs the rest.
        #[middleware(also_sync)]
        pub async fn $name<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
            let _marks = Marks::enter(stringify!($name));
            next.run(task, cx).await?;
            Ok(())
        }
    )*};
}

passing!(A B C D E);

macro_rules! stopping {
    ($($name:ident => $body:expr,)*) => {$(
        /// Returns without running the rest.
        #[middleware(also_sync)]
        pub async fn $name<T: Task + Send>(_: &mut T, _: &mut RunContext, _next: impl AsyncNext<T>) -> Flow {
            let _marks = Marks::enter(stringify!($name));
            $body
        }
    )*};
}

stopping! {
    Skip => skip!("Skip"),
    Fail => fail!("Fail"),
    Succeed => success!("Succeed"),
    Raise => Err("Raise".into()),
    Forget => Ok(()),
}

macro_rules! callbacks {
    ($($name:ident => $body:expr,)*) => {$(
        /// Marks its name.
        #[derive(Default)]
        pub struct $name;

        #[callback]
        impl $name {
            fn call<T: Task>(&self, _: &mut T, _: &mut RunContext) -> Flow {
                mark(stringify!($name));
                $body
            }

            async fn call_async<T: Task + Send>(&self, task: &mut T, cx: &mut RunContext) -> Flow {
                crate::yield_once().await;
                self.call(task, cx)
            }
        }
    )*};
}

callbacks! {
    P => Ok(()),
    Q => Ok(()),
    R => Ok(()),
    Boom => Err("Boom".into()),
    Stop => skip!("Stop"),
}
