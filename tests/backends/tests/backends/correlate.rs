use cmdx::middleware::{Correlate, Correlator};
use cmdx::prelude::*;
use cmdx_tests::yield_once;

#[task]
struct Child;

#[task]
impl Child {
    fn work(&mut self) {}
}

#[task]
struct Parent;

#[task]
impl Parent {
    register!(middleware, Correlate);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        yield_once().await;
        assert_eq!(cx.run(Child)?.correlation_id(), cx.correlation_id());
        assert_eq!(Correlator::current().as_deref(), cx.correlation_id());
        Ok(())
    }
}

#[tokio::test]
async fn explicit_beats_ambient_beats_the_chain_id() {
    let mut cx = RunContext::new();
    cx.set_correlation_id("explicit");
    let explicit = Correlator::scope_async("ambient", Parent.execute_in(cx))
        .await
        .unwrap();
    assert_eq!(explicit.metadata()["correlation_id"], "explicit");

    let ambient = Correlator::scope_async("ambient", Parent.execute())
        .await
        .unwrap();
    assert_eq!(ambient.metadata()["correlation_id"], "ambient");

    let root = Parent.execute().await.unwrap();
    assert_eq!(
        root.metadata()["correlation_id"],
        root.chain_id().to_string()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_futures_keep_their_own_ids() {
    let run = |id: u32| tokio::spawn(Correlator::scope_async(id.to_string(), Parent.execute()));
    let runs: Vec<_> = (0..200).map(run).collect();
    for (id, run) in runs.into_iter().enumerate() {
        assert_eq!(
            run.await.unwrap().unwrap().correlation_id().unwrap(),
            id.to_string()
        );
    }
}

#[test]
fn a_panic_restores_the_outer_id() {
    Correlator::scope("outer", || {
        std::panic::catch_unwind(|| Correlator::scope("inner", || panic!("boom"))).unwrap_err();
        assert_eq!(Correlator::current().as_deref(), Some("outer"));
    });
    assert_eq!(Correlator::current(), None);
}
