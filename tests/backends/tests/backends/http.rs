use axum::body::{Body, to_bytes};
use axum::http::{HeaderValue, Request};
use axum::{Router, routing::get};
use cmdx::prelude::*;
use cmdx::tower::{CorrelationLayer, TaskService};
use tower::{ServiceBuilder, ServiceExt};

#[task]
struct Echo;

#[task]
impl Echo {
    async fn work(&mut self, cx: &mut RunContext) -> Flow {
        cmdx_tests::yield_once().await;
        fail!("{}", cx.correlation_id().unwrap_or("none"))
    }
}

/// The id that the task saw, once the response is seen to echo it.
async fn id_for(header: Option<&[u8]>) -> String {
    let handler = async || {
        let service = ServiceBuilder::new()
            .concurrency_limit(1)
            .service(TaskService::new());
        service
            .oneshot(Echo)
            .await
            .unwrap()
            .reason()
            .unwrap()
            .to_owned()
    };
    let app = Router::new()
        .route("/", get(handler))
        .layer(CorrelationLayer::new());
    let mut request = Request::new(Body::empty());
    if let Some(bytes) = header {
        request
            .headers_mut()
            .insert("X-Correlation-ID", HeaderValue::from_bytes(bytes).unwrap());
    }
    let (head, body) = app.oneshot(request).await.unwrap().into_parts();
    let id = String::from_utf8(to_bytes(body, 1024).await.unwrap().to_vec()).unwrap();
    assert_eq!(head.headers["x-correlation-id"], id);
    id
}

#[tokio::test]
async fn a_good_id_reaches_the_task_and_is_echoed() {
    assert_eq!(id_for(Some(b"request-7")).await, "request-7");
    assert_eq!(id_for(Some(&[b'x'; 128])).await.len(), 128);
}

#[tokio::test]
async fn a_missing_oversized_or_unprintable_id_is_replaced() {
    for header in [
        None,
        Some(&b""[..]),
        Some(&[b'x'; 129]),
        Some(b"a\tb"),
        Some(b"caf\xe9"),
    ] {
        assert_eq!(id_for(header).await.len(), 36, "{header:?}");
    }
}
