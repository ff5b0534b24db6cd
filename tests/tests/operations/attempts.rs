//! What belongs to one attempt, and ends with it.

use cmdx::prelude::*;
use cmdx_tests::Log;

use crate::context;

#[tokio::test]
async fn running_next_twice_through_a_closure_discards_the_first_attempt() {
    #[middleware]
    async fn again<T: Send>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
        let mut go = async || next.run(task, cx).await;
        if go().await? == Status::Failed {
            go().await?;
        }
        Ok(())
    }

    #[task]
    struct Pay(u8);

    #[task]
    impl Pay {
        register!(middleware, again);
        async fn work(&mut self, cx: &mut RunContext, log: Log) -> Flow {
            self.0 += 1;
            cx.on_undo(log.later(&format!("refund-{}", self.0)));
            cx.on_commit(log.later(&format!("receipt-{}", self.0)));
            if self.0 == 1 { fail!() } else { Ok(()) }
        }
    }

    let log = Log::default();
    assert!(Pay(0).execute_in(context(&log)).await.unwrap().is_success());
    assert_eq!(log.take(), "refund-1 receipt-2");
}
