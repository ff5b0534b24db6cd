//! [`CorrelationLayer`].

use std::pin::Pin;
use std::task::{Context, Poll};

use http::{HeaderName, HeaderValue, Request, Response};
use tower_service::Service;
use uuid::Uuid;

use crate::middleware::{Correlated, Correlator};

const HEADER: HeaderName = HeaderName::from_static("x-correlation-id");
const MAX_LEN: usize = 128;

/// Reads a request's `X-Correlation-ID`, makes it the [`Correlator`]'s id while the request is
/// served, and echoes it in the response.
///
/// An id that is missing, blank, over 128 bytes or not printable ASCII is replaced by a new
/// UUID, in the request too, since ids end up in logs.
///
/// ```
/// use axum::{Router, routing::get};
/// use cmdx::{middleware::Correlator, tower::CorrelationLayer};
///
/// let app: Router = Router::new()
///     .route("/", get(async || Correlator::current().unwrap_or_default()))
///     .layer(CorrelationLayer::new());
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CorrelationLayer;

impl CorrelationLayer {
    /// The layer.
    pub const fn new() -> Self {
        Self
    }
}

impl<S> tower_layer::Layer<S> for CorrelationLayer {
    type Service = CorrelationService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        CorrelationService(inner)
    }
}

/// The service that [`CorrelationLayer`] makes.
///
/// ```
/// use cmdx::tower::{CorrelationLayer, CorrelationService};
/// use tower::Layer;
///
/// let service: CorrelationService<axum::Router> = CorrelationLayer::new().layer(axum::Router::new());
/// ```
#[derive(Clone, Debug)]
pub struct CorrelationService<S>(S);

impl<S: Service<Request<In>, Response = Response<Out>>, In, Out> Service<Request<In>>
    for CorrelationService<S>
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = CorrelationFuture<S::Future>;

    fn poll_ready(&mut self, waker: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(waker)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        let given = request
            .headers()
            .get(HEADER)
            .and_then(|value| value.to_str().ok());
        let id = given
            .filter(|id| is_acceptable(id))
            .map_or_else(|| Uuid::now_v7().to_string(), str::to_owned);
        let header = HeaderValue::from_str(&id).expect("the id is printable ASCII");
        request.headers_mut().insert(HEADER, header.clone());
        let future = Correlator::scope(&id, || self.0.call(request));
        CorrelationFuture {
            header,
            future: Correlator::scope_async(id, future),
        }
    }
}

fn is_acceptable(id: &str) -> bool {
    !id.trim().is_empty()
        && id.len() <= MAX_LEN
        && id.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

pin_project_lite::pin_project! {
    /// The future of [`CorrelationService`].
    ///
    /// ```
    /// use axum::{Router, body::Body, http::Request};
    /// use cmdx::tower::{CorrelationFuture, CorrelationLayer};
    /// use tower::{Layer, Service};
    ///
    /// let mut service = CorrelationLayer::new().layer(Router::<()>::new());
    /// let future: CorrelationFuture<_> = service.call(Request::new(Body::empty()));
    /// assert!(pollster::block_on(future).unwrap().headers().contains_key("x-correlation-id"));
    /// ```
    #[derive(Debug)]
    pub struct CorrelationFuture<F> {
        header: HeaderValue,
        #[pin]
        future: Correlated<F>,
    }
}

impl<F: Future<Output = Result<Response<Out>, E>>, Out, E> Future for CorrelationFuture<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, waker: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.future.poll(waker).map_ok(|mut response| {
            response.headers_mut().insert(HEADER, this.header.clone());
            response
        })
    }
}
