//! Well-formed parts for the compile-error cases, so that each case holds only its mistake.

use cmdx::prelude::*;

macro_rules! passing {
    ($($name:ident)*) => {$(
        /// Runs the rest, in tasks that are sync or async.
        #[middleware(also_sync)]
        pub async fn $name<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
            next.run(task, cx).await?;
            Ok(())
        }
    )*};
}

passing!(Audit Auth Log);
