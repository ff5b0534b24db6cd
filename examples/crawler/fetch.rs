//! The inner layers, which route a URL, fetch it and hand the page to its action.

use std::time::Duration;

use cmdx::prelude::*;
use reqwest::header::{CONTENT_TYPE, LOCATION};
use url::Url;

use crate::frontier::Staged;

const MAX_BYTES: usize = 5 << 20;

/// A job or a handler with actions for some URLs.
pub trait Routes: Task + Send {
    /// Which action a URL gets.
    type Route: Copy + Send + Sync + 'static;
    /// The media types that its actions can read.
    const ACCEPTS: &[&str];

    /// The route for a URL, if it has one.
    fn route(url: &Url) -> Option<Self::Route>;

    /// Runs an action.
    fn act(&mut self, route: Self::Route, cx: &mut RunContext)
    -> impl Future<Output = Flow> + Send;
}

/// What was fetched.
pub struct Page {
    media_type: String,
    pub body: String,
}

/// A client that follows no redirect, since one may leave the host.
pub fn client() -> reqwest::Result<reqwest::Client> {
    // An error only means that a provider is installed already.
    #[allow(
        deprecated,
        reason = "ring has no post-quantum ciphers, but builds far faster than aws-lc"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = reqwest::Client::builder().user_agent("cmdx-example-crawler");
    builder
        .redirect(reqwest::redirect::Policy::none())
        .timeout(Duration::from_secs(10))
        .build()
}

/// Supplies the route, or skips.
#[middleware]
pub async fn Router<T: Routes>(task: &mut T, cx: &mut RunContext, next: impl AsyncNext<T>) -> Flow {
    let Some(route) = T::route(cx.require()?) else {
        skip!("no route")
    };
    cx.insert(route);
    next.run(task, cx).await.map(drop)
}

/// Waits a little before each fetch, to spare the server.
#[middleware]
pub async fn Politeness<T: Task + Send>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    tokio::time::sleep(Duration::from_millis(100)).await;
    next.run(task, cx).await.map(drop)
}

/// Supplies the [`Page`]. A redirect's target is staged like any link.
#[middleware]
pub async fn UserAgent<T: Task + Send>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    let url = cx.require::<Url>()?.clone();
    let mut response = cx
        .require::<reqwest::Client>()?
        .get(url.clone())
        .send()
        .await?;
    let header = |name| {
        response
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    if let Some(location) = header(LOCATION).filter(|_| response.status().is_redirection()) {
        let target = url.join(location)?;
        cx.require_mut::<Staged>()?.0.push(target.clone());
        skip!("redirects to {target}");
    }
    if !response.status().is_success() {
        fail!("HTTP {}", response.status());
    }
    let content_type = header(CONTENT_TYPE).unwrap_or_default().to_lowercase();
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        bytes.extend(chunk);
        if bytes.len() > MAX_BYTES {
            skip!("larger than {MAX_BYTES} bytes");
        }
    }
    let mut parts = content_type.split(';').map(str::trim);
    let media_type = parts.next().unwrap_or_default().to_owned();
    let charset = parts
        .find_map(|part| part.strip_prefix("charset="))
        .unwrap_or_default();
    let encoding = encoding_rs::Encoding::for_label(charset.trim_matches('"').as_bytes());
    let body = encoding
        .unwrap_or(encoding_rs::UTF_8)
        .decode(&bytes)
        .0
        .into_owned();
    cx.insert(Page { media_type, body });
    next.run(task, cx).await.map(drop)
}

/// Skips a page that the actions cannot read.
#[middleware]
pub async fn ContentType<T: Routes>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    let media_type = &*cx.require::<Page>()?.media_type;
    if !T::ACCEPTS.contains(&media_type) {
        skip!("cannot read {media_type:?}");
    }
    next.run(task, cx).await.map(drop)
}

/// Runs the route's action, and then `work`.
#[middleware]
pub async fn Dispatch<T: Routes>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl AsyncNext<T>,
) -> Flow {
    task.act(*cx.require()?, cx).await?;
    next.run(task, cx).await.map(drop)
}
