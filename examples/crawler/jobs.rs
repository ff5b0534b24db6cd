//! The jobs, and a handler.

use cmdx::prelude::*;
use scraper::{ElementRef, Html, Selector};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::fetch::{Page, Politeness, Router, Routes};
use crate::frontier::{Batch, Dedup, Staged, Visit};
use crate::stacks::{Crawl, Handler};

const HTML: &[&str] = &["text/html", "application/xhtml+xml"];

/// Reads something from each of the page's elements that match.
fn select(
    cx: &RunContext,
    selector: &str,
    read: fn(ElementRef<'_>) -> Option<String>,
) -> Flow<Vec<String>> {
    let selector = Selector::parse(selector).map_err(|error| error.to_string())?;
    Ok(Html::parse_document(&cx.require::<Page>()?.body)
        .select(&selector)
        .filter_map(read)
        .collect())
}

/// An element's words on one line, with nothing that a terminal would act on.
fn text(element: ElementRef<'_>) -> Option<String> {
    let text = element
        .text()
        .collect::<String>()
        .replace(char::is_control, " ");
    Some(text.split_whitespace().collect::<Vec<_>>().join(" "))
}

fn stage(cx: &mut RunContext, links: &[String]) -> Flow {
    let base = cx.require::<Url>()?.clone();
    cx.require_mut::<Staged>()?
        .0
        .extend(links.iter().filter_map(|link| base.join(link).ok()));
    Ok(())
}

/// Visits a page, and follows its links.
#[task]
#[derive(Clone, Serialize, Deserialize)]
pub struct VisitPage(pub String);

/// What a [`VisitPage`] does with a page.
#[derive(Clone, Copy)]
pub enum Section {
    Blog,
    Other,
}

/// What an action read off a page.
struct Title(String);

#[task(extends = Crawl)]
impl VisitPage {
    pub const QUEUE: &str = "pages";

    register!(middleware, Politeness, after: [Router]);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        let links = select(cx, "a[href]", |link| link.attr("href").map(str::to_owned))?;
        stage(cx, &links)?;
        success!("{:?}, links: {}", cx.require::<Title>()?.0, links.len())
    }
}

impl Visit for VisitPage {
    fn url(&self) -> &str {
        &self.0
    }
}

impl Routes for VisitPage {
    type Route = Section;
    const ACCEPTS: &[&str] = HTML;

    fn route(url: &Url) -> Option<Section> {
        let is_asset = [".css", ".jpg", ".js", ".pdf", ".png", ".zip"]
            .iter()
            .any(|end| url.path().ends_with(end));
        (!is_asset).then_some(if url.path().starts_with("/blog/") {
            Section::Blog
        } else {
            Section::Other
        })
    }

    async fn act(&mut self, section: Section, cx: &mut RunContext) -> Flow {
        let title = match section {
            Section::Blog => {
                cx.run_async(ReadBlog::default())
                    .await?
                    .strict()?
                    .into_task()
                    .title
            }
            Section::Other => select(cx, "title", text)?.into_iter().next(),
        };
        cx.insert(Title(title.unwrap_or_default()));
        Ok(())
    }
}

/// Finds a blog page's title.
#[task]
#[derive(Default)]
pub struct ReadBlog {
    #[input(skip)]
    headings: Vec<String>,
    #[output]
    title: Option<String>,
}

#[task(extends = Handler)]
impl ReadBlog {
    async fn work(&mut self) -> Flow {
        let Some(first) = self.headings.first() else {
            skip!("no heading")
        };
        self.title = Some(first.clone());
        Ok(())
    }
}

impl Routes for ReadBlog {
    /// The selector for the heading.
    type Route = &'static str;
    const ACCEPTS: &[&str] = HTML;

    fn route(url: &Url) -> Option<&'static str> {
        Some(if url.path().ends_with('/') {
            "title"
        } else {
            "h1"
        })
    }

    async fn act(&mut self, selector: &'static str, cx: &mut RunContext) -> Flow {
        self.headings = select(cx, selector, text)?;
        Ok(())
    }
}

/// Queues the pages in a sitemap. It may have changed, so it is read whenever it is queued.
#[task]
#[derive(Clone, Serialize, Deserialize)]
pub struct ReadSitemap(pub String);

#[task(extends = Crawl)]
impl ReadSitemap {
    pub const QUEUE: &str = "sitemaps";

    deregister!(middleware, Dedup);

    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        success!("a sitemap, links: {}", cx.require::<Staged>()?.0.len())
    }
}

impl Visit for ReadSitemap {
    const IS_PAGE: bool = false;

    fn url(&self) -> &str {
        &self.0
    }
}

impl Routes for ReadSitemap {
    type Route = ();
    const ACCEPTS: &[&str] = &["application/xml", "text/xml"];

    fn route(url: &Url) -> Option<()> {
        url.path().ends_with(".xml").then_some(())
    }

    async fn act(&mut self, (): (), cx: &mut RunContext) -> Flow {
        let mut links = select(cx, "url > loc", text)?;
        links.truncate(cx.require::<Batch>()?.limit as usize);
        stage(cx, &links)
    }
}
