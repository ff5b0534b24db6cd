//! The stacks, and a job whose state is in memory.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use cmdx::prelude::*;
use url::Url;

use crate::fetch::{self, Routes};
use crate::frontier::{Batch, Staged, State, Visit};
use crate::jobs::{ReadBlog, ReadSitemap, VisitPage};
use crate::stacks::Crawl;
use crate::store::{Memory, Store};

fn names<T: Task>() -> String {
    T::middleware()
        .iter()
        .map(|layer| layer.name())
        .collect::<Vec<_>>()
        .join(" ")
}

const BASE: &str =
    "State UriParser Normalize Dedup BatchCompletion Stage Router UserAgent ContentType Dispatch";

#[test]
fn the_constraints_give_the_intended_orders() {
    assert_eq!(
        names::<VisitPage>(),
        BASE.replace("Router", "Router Politeness")
    );
    assert_eq!(names::<ReadSitemap>(), BASE.replace("Dedup ", ""));
    assert_eq!(names::<ReadBlog>(), "ContentType Router Dispatch");
    assert_eq!(names::<Probe>(), BASE.replace("State", "MemoryState"));
}

#[derive(Default)]
struct InMemory {
    seen: Mutex<HashSet<Url>>,
    queue: Mutex<Vec<String>>,
    places: AtomicU32,
    finished: AtomicU32,
}

#[async_trait::async_trait]
impl Memory for InMemory {
    async fn claim(&self, url: &Url) -> Result<bool> {
        Ok(self.seen.lock().unwrap().insert(url.clone()))
    }

    async fn take_place(&self) -> Result<u32> {
        Ok(self.places.fetch_add(1, Relaxed) + 1)
    }

    async fn finish_page(&self) -> Result<u32> {
        Ok(self.finished.fetch_add(1, Relaxed) + 1)
    }

    async fn enqueue(&self, url: Url) -> Result<()> {
        self.queue.lock().unwrap().push(url.path().to_owned());
        Ok(())
    }
}

struct MemoryState(Store);

#[middleware]
impl MemoryState {
    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        cx.insert(self.0.clone());
        next.run(task, cx).await.map(drop)
    }
}

#[task]
struct Probe(String, Arc<InMemory>);

#[task(extends = Crawl)]
impl Probe {
    register!(middleware, MemoryState, with: |task| MemoryState(task.1.clone()), replace: State);

    async fn work(&mut self) {}
}

impl Visit for Probe {
    fn url(&self) -> &str {
        &self.0
    }
}

impl Routes for Probe {
    type Route = ();
    const ACCEPTS: &[&str] = &["text/html"];

    fn route(_: &Url) -> Option<()> {
        Some(())
    }

    async fn act(&mut self, (): (), cx: &mut RunContext) -> Flow {
        let base = cx.require::<Url>()?.clone();
        let links = [
            "/here",
            "/here",
            "//elsewhere.invalid/there",
            "//127.0.0.1:1/other-port",
        ];
        cx.require_mut::<Staged>()?
            .0
            .extend(links.map(|link| base.join(link).unwrap()));
        Ok(())
    }
}

#[tokio::test]
async fn a_job_runs_with_its_state_in_memory() {
    let (start, memory) = (
        crate::site::serve().await.unwrap(),
        Arc::<InMemory>::default(),
    );
    let visit = async |path: &str| {
        let cx = RunContext::new()
            .with(fetch::client().unwrap())
            .with(Batch {
                start: start.clone(),
                limit: 2,
            });
        Probe(format!("{start}{path}"), memory.clone())
            .execute_in(cx)
            .await
            .unwrap()
    };
    assert!(visit("about").await.is_success());
    assert_eq!(
        visit("about?utm_source=x#top").await.reason(),
        Some("seen before")
    );
    assert_eq!(visit("missing").await.reason(), Some("HTTP 404 Not Found"));
    assert_eq!(visit("blog/").await.reason(), Some("the batch is complete"));
    assert_eq!(*memory.queue.lock().unwrap(), ["/here"]);
}
