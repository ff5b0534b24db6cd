//! Tasks behind [axum](https://docs.rs/axum), with RFC 9457 problems for all that goes wrong. Needs the
//! `axum` feature.
//!
//! ```
//! use axum::{Router, routing::post};
//! use cmdx::prelude::*;
//! use cmdx::web::{Json, Problem};
//!
//! #[task]
//! #[derive(serde::Deserialize)]
//! struct Price { #[input(present)] sku: String }
//!
//! #[task]
//! impl Price {
//!     async fn work(&mut self) -> Flow<u32> {
//!         if self.sku != "book" {
//!             fail!("there is no such item", code: "unknown_sku", http_status: 404);
//!         }
//!         Ok(1200)
//!     }
//! }
//!
//! async fn price(Json(task): Json<Price>) -> Result<Json<u32>, Problem> {
//!     Ok(Json(task.execute().await?.into_value()?))
//! }
//!
//! let app: Router = Router::new().route("/price", post(price));
//! ```

mod json;

mod problem;

pub use json::Json;
pub use problem::Problem;
