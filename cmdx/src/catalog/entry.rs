//! [`Entry`].

use std::fmt;

use futures_util::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_core::de::DeserializeOwned;
use serde_json::Value;

use super::answer::Answer;
use crate::inputs::misfit::{self, Unfit};
use crate::stack::declaration::Need;
use crate::{
    AsyncTask, Error, ErrorKind, Errors, Explanation, RunContext, SerializeValue, SyncTask, Task,
};

/// One task of a catalog.
#[derive(Clone)]
pub struct Entry {
    name: String,
    schema: Schema,
    explain: fn() -> Explanation,
    generic_needs: &'static [(&'static str, Need)],
    runner: Runner,
}

/// Reads a task from JSON text, and runs it.
#[derive(Clone, Copy)]
enum Runner {
    Sync(fn(&str, RunContext) -> Result<Answer, Error>),
    Async(fn(&str, RunContext) -> BoxFuture<'_, Result<Answer, Error>>),
}

fn read<T: DeserializeOwned>(text: &str) -> Result<T, Errors> {
    misfit::read(text).map_err(|unfit| match unfit {
        Unfit::Misfit(errors) => errors,
        Unfit::TooDeep(_) => Errors::of("", "is nested too deeply"),
    })
}

impl Entry {
    fn new<T: Task + JsonSchema>(name: String, runner: Runner) -> Self {
        Self {
            name,
            schema: SchemaGenerator::default().into_root_schema_for::<T>(),
            explain: T::explain,
            generic_needs: T::__GENERIC_NEEDS,
            runner,
        }
    }

    pub(super) fn of_sync<T: SyncTask + SerializeValue + DeserializeOwned + JsonSchema>(
        name: String,
    ) -> Self {
        let runner = Runner::Sync(|text, cx| match read::<T>(text) {
            Ok(task) => Answer::of(task.execute_in(cx)?),
            Err(errors) => Ok(Answer::invalid::<T>(errors, cx)),
        });
        Self::new::<T>(name, runner)
    }

    pub(super) fn of_async<T>(name: String) -> Self
    where
        T: AsyncTask + SerializeValue + DeserializeOwned + JsonSchema + 'static,
    {
        let runner = Runner::Async(|text, cx| {
            Box::pin(async move {
                match read::<T>(text) {
                    Ok(task) => Answer::of(task.execute_in(cx).await?),
                    Err(errors) => Ok(Answer::invalid::<T>(errors, cx)),
                }
            })
        });
        Self::new::<T>(name, runner)
    }

    /// The name under which it was added.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The first line of the task's doc comment, which is empty if there is none.
    pub fn summary(&self) -> &str {
        self.description().lines().next().unwrap_or_default()
    }

    pub(super) fn description(&self) -> &str {
        let description = self.schema.get("description");
        description.and_then(Value::as_str).unwrap_or_default()
    }

    /// The JSON Schema of its input, with the checks.
    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The task's [`explain`](Task::explain).
    pub fn explain(&self) -> Explanation {
        (self.explain)()
    }

    /// The types of the dependencies that the context lacks, each once.
    pub(super) fn missing(&self, cx: &RunContext) -> Vec<&'static str> {
        let explanation = self.explain();
        let declared = explanation.dependencies().iter();
        let declared = declared.map(|dependency| (dependency.name(), dependency.need()));
        let (mut kinds, mut names) = (Vec::new(), Vec::new());
        for (name, need) in declared.chain(self.generic_needs.iter().copied()) {
            if let Some(kind) = need.map(|kind| kind())
                && !cx.has_value(kind)
                && !kinds.contains(&kind)
            {
                kinds.push(kind);
                names.push(name);
            }
        }
        names
    }

    /// Whether the task is a unit struct, which serde reads only from a null.
    fn is_unit(&self) -> bool {
        self.schema.get("type").is_some_and(|kind| kind == "null")
    }

    fn text_of(&self, input: Value) -> String {
        match input {
            Value::Object(fields) if fields.is_empty() && self.is_unit() => Value::Null.to_string(),
            input => input.to_string(),
        }
    }

    pub(super) fn run(&self, input: Value, cx: RunContext) -> Result<Answer, Error> {
        let Runner::Sync(run) = self.runner else {
            let message = format!(
                "the task {:?} is async, so run it with `run_async`",
                self.name
            );
            return Err(Error::new(
                ErrorKind::UnknownTask,
                &self.name,
                message,
                None,
            ));
        };
        run(&self.text_of(input), cx)
    }

    pub(super) async fn run_async(&self, input: Value, cx: RunContext) -> Result<Answer, Error> {
        match self.runner {
            Runner::Async(run) => run(&self.text_of(input), cx).await,
            Runner::Sync(_) => self.run(input, cx),
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Entry").field(&self.name).finish()
    }
}
