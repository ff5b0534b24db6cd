//! The outer layers, which decide whether a URL is visited, and queue those that it leads to.

use std::collections::BTreeSet;
use std::sync::Arc;

use cmdx::prelude::*;
use url::Url;

use crate::store::{Database, Store};

/// A job for one URL.
pub trait Visit: Task + Send {
    /// Whether it counts towards the page limit.
    const IS_PAGE: bool = true;

    /// The URL, as it was queued.
    fn url(&self) -> &str;
}

/// The crawl's settings, which the worker puts in the context.
#[derive(Clone)]
pub struct Batch {
    pub start: Url,
    pub limit: u32,
}

/// The URLs that a run has found.
#[derive(Default)]
pub struct Staged(pub Vec<Url>);

/// Supplies the [`Store`].
#[middleware]
pub async fn State<T: Task + Send>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    cx.insert::<Store>(Arc::new(cx.require::<Database>()?.clone()));
    next.run(task, cx).await.map(drop)
}

/// Supplies the [`Url`].
#[middleware]
pub async fn UriParser<T: Visit>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    match Url::parse(task.url()) {
        Ok(url) => cx.insert(url),
        Err(error) => fail!("{} is no URL: {error}", task.url()),
    };
    next.run(task, cx).await.map(drop)
}

/// Drops the parts of the URL that do not change the page.
#[middleware]
pub async fn Normalize<T: Visit>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    let url = cx.require_mut::<Url>()?;
    let pairs = url.query().unwrap_or_default().split('&');
    let query = pairs
        .filter(|pair| !pair.starts_with("utm_"))
        .collect::<Vec<_>>()
        .join("&");
    url.set_query(Some(&*query).filter(|query| !query.is_empty()));
    url.set_fragment(None);
    next.run(task, cx).await.map(drop)
}

/// Skips a URL that has been seen.
#[middleware]
pub async fn Dedup<T: Visit>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    if !cx.require::<Store>()?.claim(cx.require()?).await? {
        skip!("seen before");
    }
    next.run(task, cx).await.map(drop)
}

/// Skips pages once the batch is full, and shows its progress.
#[middleware]
pub async fn BatchCompletion<T: Visit>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    let (store, limit) = (cx.require::<Store>()?.clone(), cx.require::<Batch>()?.limit);
    if T::IS_PAGE && store.take_place().await? > limit {
        skip!("the batch is complete");
    }
    let result = next.run(task, cx).await;
    let end = match &result {
        Ok(status) => format!("{status}: {}", cx.reason().unwrap_or_default()),
        Err(error) => format!("error: {error}"),
    };
    let place = match T::IS_PAGE {
        true => format!("{}/{limit}", store.finish_page().await?),
        false => "-".to_owned(),
    };
    println!("[{place}] {} {end}", cx.require::<Url>()?);
    result.map(drop)
}

/// Supplies [`Staged`], and afterwards queues those of its URLs that are on the starting host.
#[middleware]
pub async fn Stage<T: Visit>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    cx.insert(Staged::default());
    next.run(task, cx).await?;
    let Staged(mut urls) = cx.remove().unwrap_or_default();
    let (start, mut queued) = (&cx.require::<Batch>()?.start, BTreeSet::new());
    urls.retain(|url| {
        let is_web = matches!(url.scheme(), "http" | "https");
        is_web
            && url.host() == start.host()
            && url.port() == start.port()
            && queued.insert(url.clone())
    });
    for url in urls {
        cx.require::<Store>()?.enqueue(url).await?;
    }
    Ok(())
}
