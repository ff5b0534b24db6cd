//! The bundled site.

use axum::http::{HeaderMap, header::CONTENT_TYPE, header::HOST};
use axum::response::{Html, Redirect};
use axum::{Router, routing::get};
use url::Url;

/// Serves the site on a free local port, for as long as the runtime lives.
pub async fn serve() -> anyhow::Result<Url> {
    let sitemap = async |headers: HeaderMap| {
        let host = headers
            .get(HOST)
            .and_then(|host| host.to_str().ok())
            .unwrap_or_default();
        let urls = ["about", "blog/unlisted"]
            .map(|path| format!("<url><loc>http://{host}/{path}</loc></url>"));
        (
            [(CONTENT_TYPE, "application/xml")],
            format!("<urlset>{}</urlset>", urls.concat()),
        )
    };
    let app = Router::new()
        .route("/", get(Html(include_str!("site/index.html"))))
        .route("/about", get(Html(include_str!("site/about.html"))))
        .route("/blog/", get(Html(include_str!("site/blog/index.html"))))
        .route(
            "/blog/first",
            get(Html(include_str!("site/blog/first.html"))),
        )
        .route(
            "/blog/unlisted",
            get(Html(include_str!("site/blog/unlisted.html"))),
        )
        .route("/old", get(Redirect::permanent("/about")))
        .route(
            "/prices.csv",
            get(([(CONTENT_TYPE, "text/csv")], "tea,3\n")),
        )
        .route("/sitemap.xml", get(sitemap));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?).parse()?;
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(url)
}
