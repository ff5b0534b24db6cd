//! A shared error of any type.

use std::any::Any;
use std::error::Error;
use std::ops::Deref;
use std::sync::Arc;
use std::{fmt, io, iter};

pub(crate) type DynError = dyn Error + Send + Sync + 'static;

/// The error behind a failure or a raise.
#[derive(Clone)]
pub struct Cause(Repr);

#[derive(Clone)]
enum Repr {
    Std(Arc<DynError>),
    /// Kept whole: once boxed, an `anyhow::Error` no longer downcasts to what it wraps.
    Anyhow(Arc<anyhow::Error>),
}

impl Cause {
    pub(crate) fn new<E: Into<Box<DynError>> + 'static>(error: E) -> Self {
        let mut slot = Some(error);
        let anyhow = (&mut slot as &mut dyn Any).downcast_mut::<Option<anyhow::Error>>();
        Self(match (anyhow.and_then(Option::take), slot) {
            (Some(error), _) => Repr::Anyhow(Arc::new(error)),
            (None, Some(error)) => Repr::Std(error.into().into()),
            (None, None) => unreachable!("the slot is emptied only by taking the error"),
        })
    }

    /// The first `E` in the source chain.
    pub fn find<E: Error + Send + Sync + 'static>(&self) -> Option<&E> {
        if let Repr::Anyhow(error) = &self.0
            && let Some(found) = error.downcast_ref()
        {
            return Some(found);
        }
        chain(&**self).find_map(|error| {
            // `io::Error::source` skips the error that it wraps.
            let wrapped = || error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref();
            error.downcast_ref().or_else(wrapped)
        })
    }
}

/// An error and its sources.
pub(crate) fn chain<'a>(error: &'a DynError) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error as &dyn Error), |&error| error.source())
}

impl Deref for Cause {
    type Target = DynError;

    fn deref(&self) -> &DynError {
        match &self.0 {
            Repr::Std(error) => &**error,
            Repr::Anyhow(error) => &***error,
        }
    }
}

impl fmt::Debug for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}
