use cmdx::prelude::*;

#[middleware(also_sync)]
async fn count<T: Task + Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    {
        use std::sync::atomic::*;
        static CALLS: AtomicU32 = AtomicU32::new(0);
        CALLS.fetch_add(1, Ordering::Relaxed);
    }
    next.run(task, cx).await.map(drop)
}

fn main() {}
