//! A shared error of any type.

use std::any::Any;
use std::error::Error;
use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::{fmt, io, iter};

use crate::support::waiting::lock;

pub(crate) type DynError = dyn Error + Send + Sync + 'static;

/// The error behind a failure, a rejection or a raise.
#[derive(Clone)]
pub struct Cause(Arc<Inner>);

struct Inner {
    error: AnyError,
    seen_by: SeenBy,
}

/// The layers that have counted an error, so that each counts it once on its way up through nested
/// runs.
#[derive(Debug, Default)]
pub(crate) struct SeenBy(Mutex<Vec<usize>>);

impl SeenBy {
    /// Adds a layer's key, and says whether it is new.
    pub(crate) fn add(&self, mark: usize) -> bool {
        let mut seen_by = lock(&self.0);
        let is_new = !seen_by.contains(&mark);
        seen_by.extend(is_new.then_some(mark));
        is_new
    }
}

enum AnyError {
    Std(Box<DynError>),
    /// An `anyhow::Error` is kept as it is, since a boxed one no longer downcasts to what it wraps.
    Anyhow(anyhow::Error),
}

impl Cause {
    pub(crate) fn new<E: Into<Box<DynError>> + 'static>(error: E) -> Self {
        let mut slot = Some(error);
        let anyhow = (&mut slot as &mut dyn Any).downcast_mut::<Option<anyhow::Error>>();
        Self::holding(match (anyhow.and_then(Option::take), slot) {
            (Some(error), _) => AnyError::Anyhow(error),
            (None, Some(error)) => AnyError::Std(error.into()),
            (None, None) => unreachable!("the slot is emptied only by taking the error"),
        })
    }

    fn holding(error: AnyError) -> Self {
        Self(Arc::new(Inner {
            error,
            seen_by: SeenBy::default(),
        }))
    }

    /// The message of a panic that was caught.
    pub(crate) fn of_panic(panic: &(dyn std::any::Any + Send)) -> Self {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
        Self::new(format!(
            "it panicked: {}",
            text.unwrap_or("with no message")
        ))
    }

    /// Notes that the layer with this key has seen this error and the nested runs' errors behind it.
    /// It says whether they were all new to that layer.
    pub(crate) fn mark(&self, mark: usize) -> bool {
        let nested = self.find::<crate::Error>();
        self.0.seen_by.add(mark) & nested.is_none_or(|error| error.mark(mark))
    }

    /// A chain of errors that has only these messages, outermost first.
    pub(crate) fn of_messages(messages: Vec<String>) -> Option<Self> {
        let link = |source: Option<Text>, message| {
            let source = source.map(Box::new);
            Some(Text { message, source })
        };
        messages.into_iter().rfold(None, link).map(Self::new)
    }

    pub(crate) fn messages(&self) -> Vec<String> {
        chain(&**self).map(ToString::to_string).collect()
    }

    /// Drops this handle to the error, and keeps only its messages.
    pub(crate) fn keep_only_text(&mut self) {
        if let Some(text) = Self::of_messages(self.messages()) {
            *self = text;
        }
    }

    /// The first `E` in the source chain, in a `Box` or an `Arc` too.
    pub fn find<E: Error + Send + Sync + 'static>(&self) -> Option<&E> {
        self.outermost()
            .or_else(|| chain(&**self).find_map(look_inside))
    }

    /// Whether any `E` that [`find`](Self::find) could come to passes the test.
    pub fn any<E: Error + Send + Sync + 'static>(&self, test: impl FnMut(&E) -> bool) -> bool {
        self.outermost()
            .into_iter()
            .chain(chain(&**self).filter_map(look_inside))
            .any(test)
    }

    /// The error itself, or one of `anyhow`'s contexts, if that is an `E`.
    fn outermost<E: Error + Send + Sync + 'static>(&self) -> Option<&E> {
        match &self.0.error {
            AnyError::Std(error) => error.downcast_ref(),
            AnyError::Anyhow(error) => error.downcast_ref(),
        }
    }

    /// Whether [`take`](Self::take) can give an `E` once nothing shares it.
    pub(crate) fn holds<E: Error + Send + Sync + 'static>(&self) -> bool {
        let is_alone = |shared: &Arc<E>| Arc::strong_count(shared) == 1;
        self.outermost::<E>().is_some()
            || self.outermost::<Box<E>>().is_some()
            || self.outermost().is_some_and(is_alone)
    }

    pub(crate) fn take<E: Error + Send + Sync + 'static>(self) -> Result<E, Self> {
        let held = Arc::try_unwrap(self.0).map_err(Self)?.error;
        let unshare =
            |shared| Arc::try_unwrap(shared).map_err(|error| AnyError::Std(Box::new(error)));
        held.take()
            .or_else(|held| held.take::<Box<E>>().map(|boxed| *boxed))
            .or_else(|held| held.take::<Arc<E>>().and_then(unshare))
            .map_err(Self::holding)
    }
}

impl AnyError {
    fn take<E: Error + Send + Sync + 'static>(self) -> Result<E, Self> {
        match self {
            Self::Std(error) => error.downcast().map(|error| *error).map_err(Self::Std),
            Self::Anyhow(error) => error.downcast().map_err(Self::Anyhow),
        }
    }
}

/// Finds an `E` inside a pointer or an `io::Error`, whose `source` skips the error that it wraps.
fn look_inside<'a, E: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a E> {
    through_pointers(error).or_else(|| {
        let erased = error
            .downcast_ref::<Arc<DynError>>()
            .map(|shared| &**shared);
        let wrapped = erased.or_else(|| through_pointers::<io::Error>(error)?.get_ref());
        look_inside(wrapped?)
    })
}

fn through_pointers<'a, E: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a E> {
    fn once<'a, E: Error + 'static>(error: &'a (dyn Error + 'static)) -> Option<&'a E> {
        let boxed = error.downcast_ref::<Box<E>>().map(|boxed| &**boxed);
        boxed.or_else(|| error.downcast_ref::<Arc<E>>().map(|shared| &**shared))
    }
    error
        .downcast_ref()
        .or_else(|| once(error))
        .or_else(|| once::<Box<E>>(error).map(|boxed| &**boxed))
        .or_else(|| once::<Arc<E>>(error).map(|shared| &**shared))
}

/// An error and its sources.
pub(crate) fn chain<'a>(error: &'a DynError) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error as &dyn Error), |&error| error.source())
}

/// One error of a source chain of which only the messages remain.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Text {
    message: String,
    source: Option<Box<Text>>,
}

impl Deref for Cause {
    type Target = DynError;

    fn deref(&self) -> &DynError {
        match &self.0.error {
            AnyError::Std(error) => &**error,
            AnyError::Anyhow(error) => &**error,
        }
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
