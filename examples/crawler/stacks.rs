//! The two stacks. Each layer says only what it must be next to.

use cmdx::prelude::*;

use crate::fetch::{ContentType, Dispatch, Router, UserAgent};
use crate::frontier::{BatchCompletion, Dedup, Normalize, Stage, State, UriParser};

/// The base of every job.
pub struct Crawl;

#[stack]
impl Crawl {
    register!(middleware, UriParser, after: [State]);
    register!(middleware, Normalize, after: [UriParser]);
    register!(middleware, Dedup, after: [State, Normalize]);
    register!(middleware, Stage, after: [Dedup]);
    register!(middleware, BatchCompletion, before: [Stage]);
    register!(middleware, UserAgent, after: [Stage]);
    register!(middleware, Router, before: [UserAgent]);
    register!(middleware, Dispatch, after: [Router, UserAgent]);
    register!(middleware, ContentType, after: [UserAgent], before: [Dispatch]);
}

/// The base of a handler: a nested task, for a page that a job has fetched.
pub struct Handler;

#[stack]
impl Handler {
    register!(middleware, Dispatch, after: [Router]);
    register!(middleware, ContentType, before: [Router]);
}
