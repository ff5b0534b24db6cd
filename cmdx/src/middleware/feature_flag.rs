//! [`FeatureFlag`] and its providers.

use std::collections::HashSet;
use std::error::Error as StdError;
use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, PoisonError, RwLock};

use super::setting::note_swallowed;
use crate::prelude::*;

type Answer = Result<bool, Box<dyn StdError + Send + Sync>>;

/// Skips a run whose flag is off, with "Feature `name` is disabled" and `code: "flag_off"`.
///
/// It asks its own [`provider`](Self::provider), or else the [`Flags`] in the context. A provider's
/// error is raised, unless there is a [`fallback`](Self::fallback). An
/// [undo](RunContext::is_undoing) runs whatever the flag says.
///
/// ```
/// use cmdx::middleware::{FeatureFlag, Flags, MemoryFlags};
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Annual { user: u64 }
///
/// #[task]
/// impl Annual {
///     register!(middleware, FeatureFlag, with: |task| FeatureFlag::new("annual_reports").actor(task.user));
///     fn work(&mut self) {}
/// }
///
/// let flags = MemoryFlags::new();
/// flags.enable_for("annual_reports", 7);
/// let run = |user| Annual { user }.execute_in(RunContext::new().with(Flags::new(flags.clone())));
///
/// assert!(run(7)?.is_success());
/// assert_eq!(run(8)?.reason(), Some("Feature annual_reports is disabled"));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FeatureFlag {
    flag: String,
    actor: Option<String>,
    flags: Option<Flags>,
    fallback: Option<bool>,
}

#[middleware]
impl FeatureFlag {
    /// Runs only while this flag is on.
    pub fn new(flag: impl Into<String>) -> Self {
        Self {
            flag: flag.into(),
            actor: None,
            flags: None,
            fallback: None,
        }
    }

    /// Asks about this user or account. Use it with `with:`.
    pub fn actor(self, actor: impl ToString) -> Self {
        Self {
            actor: Some(actor.to_string()),
            ..self
        }
    }

    /// Asks this provider rather than the context's.
    pub fn provider(self, provider: impl FlagProvider) -> Self {
        Self {
            flags: Some(Flags::new(provider)),
            ..self
        }
    }

    /// Takes the flag to be on or off while its provider fails. The error is logged, and is in the
    /// run's metadata as `flag_error`.
    ///
    /// ```
    /// let flag = cmdx::middleware::FeatureFlag::new("checkout").fallback(true);
    /// ```
    pub fn fallback(self, is_on: bool) -> Self {
        Self {
            fallback: Some(is_on),
            ..self
        }
    }

    fn source<'a>(&'a self, cx: &'a RunContext) -> Flow<&'a dyn FlagProvider> {
        Ok(&*self.flags.as_ref().map_or_else(|| cx.require(), Ok)?.0)
    }

    fn obey(&self, answer: Answer, cx: &mut RunContext) -> Flow {
        let is_on = match (answer, self.fallback) {
            (Err(error), Some(fallback)) => {
                note_swallowed(cx, "flag_error", &error);
                fallback
            }
            (answer, _) => answer?,
        };
        if !is_on {
            skip!("Feature {} is disabled", self.flag, code: "flag_off");
        }
        Ok(())
    }

    fn call<T: Task>(&self, task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
        if !cx.is_undoing() {
            let answer = self
                .source(cx)?
                .is_enabled(&self.flag, self.actor.as_deref());
            self.obey(answer, cx)?;
        }
        next.run(task, cx).map(drop)
    }

    async fn call_async<T: Task + Send>(
        &self,
        task: &mut T,
        cx: &mut RunContext,
        next: impl AsyncNext<T>,
    ) -> Flow {
        if !cx.is_undoing() {
            let answer = self
                .source(cx)?
                .is_enabled_async(&self.flag, self.actor.as_deref());
            let answer = answer.await;
            self.obey(answer, cx)?;
        }
        next.run(task, cx).await.map(drop)
    }
}

/// Answers [`FeatureFlag`]. With the `open-feature` feature, an `open_feature::Client` is one,
/// for async tasks.
///
/// ```
/// use std::error::Error;
///
/// struct Environment;
///
/// impl cmdx::middleware::FlagProvider for Environment {
///     fn is_enabled(&self, flag: &str, _: Option<&str>) -> Result<bool, Box<dyn Error + Send + Sync>> {
///         Ok(std::env::var_os(flag).is_some())
///     }
/// }
/// ```
pub trait FlagProvider: Send + Sync + 'static {
    /// Whether the flag is on, for this actor if there is one. An unknown flag is off.
    ///
    /// # Errors
    /// If the answer cannot be had.
    fn is_enabled(&self, flag: &str, actor: Option<&str>) -> Answer;

    /// The same for an async task. Override it if asking would block.
    fn is_enabled_async<'a>(
        &'a self,
        flag: &'a str,
        actor: Option<&'a str>,
    ) -> Pin<Box<dyn Future<Output = Answer> + Send + 'a>> {
        Box::pin(std::future::ready(self.is_enabled(flag, actor)))
    }
}

/// Any [`FlagProvider`], as one type to put in the context. See [`FeatureFlag`].
///
/// ```
/// use cmdx::middleware::{Flags, MemoryFlags};
///
/// let cx = cmdx::RunContext::new().with(Flags::new(MemoryFlags::new()));
/// assert!(cx.get::<Flags>().is_some());
/// ```
#[derive(Clone)]
pub struct Flags(Arc<dyn FlagProvider>);

impl Flags {
    /// Wraps a provider.
    pub fn new(provider: impl FlagProvider) -> Self {
        Self(Arc::new(provider))
    }
}

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Flags").finish_non_exhaustive()
    }
}

/// Flags in memory, all off at first. Clones share them. See [`FeatureFlag`].
///
/// ```
/// use cmdx::middleware::{FlagProvider, MemoryFlags};
///
/// let flags = MemoryFlags::new();
/// flags.enable("beta");
/// assert!(flags.is_enabled("beta", None).unwrap());
/// ```
#[derive(Clone, Debug, Default)]
pub struct MemoryFlags(Arc<RwLock<HashSet<Grant>>>);

/// A flag, and the actor that it is on for, or `None` for all.
type Grant = (String, Option<String>);

impl MemoryFlags {
    /// No flags.
    pub fn new() -> Self {
        Self::default()
    }

    /// Turns a flag on for everyone.
    pub fn enable(&self, flag: &str) {
        self.edit().insert((flag.to_owned(), None));
    }

    /// Turns a flag on for one actor.
    pub fn enable_for(&self, flag: &str, actor: impl ToString) {
        self.edit()
            .insert((flag.to_owned(), Some(actor.to_string())));
    }

    /// Turns a flag off for everyone, single actors included.
    pub fn disable(&self, flag: &str) {
        self.edit().retain(|(name, _)| name != flag);
    }

    fn edit(&self) -> std::sync::RwLockWriteGuard<'_, HashSet<Grant>> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl FlagProvider for MemoryFlags {
    fn is_enabled(&self, flag: &str, actor: Option<&str>) -> Answer {
        let grants = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let is_granted =
            |actor: Option<&str>| grants.contains(&(flag.to_owned(), actor.map(str::to_owned)));
        Ok(is_granted(None) || is_granted(actor))
    }
}

/// The actor is OpenFeature's targeting key.
#[cfg(feature = "open-feature")]
impl FlagProvider for open_feature::Client {
    fn is_enabled(&self, _: &str, _: Option<&str>) -> Answer {
        Err(
            "OpenFeature's client is async, so it needs a task whose `work` is an `async fn`"
                .into(),
        )
    }

    fn is_enabled_async<'a>(
        &'a self,
        flag: &'a str,
        actor: Option<&'a str>,
    ) -> Pin<Box<dyn Future<Output = Answer> + Send + 'a>> {
        use open_feature::{EvaluationContext, EvaluationErrorCode::FlagNotFound};
        Box::pin(async move {
            let context = actor.map(|actor| EvaluationContext::default().with_targeting_key(actor));
            match self.get_bool_value(flag, context.as_ref(), None).await {
                Ok(is_on) => Ok(is_on),
                Err(error) if error.code == FlagNotFound => Ok(false),
                Err(error) => {
                    let detail = error.message.unwrap_or_default();
                    Err(format!(
                        "OpenFeature could not evaluate {flag}: {} {detail}",
                        error.code
                    )
                    .into())
                }
            }
        })
    }
}
