//! What every service of the forum goes through.

use cmdx::middleware::Transaction;
use cmdx::prelude::*;
use cmdx::{SerializeValue, TaskData};
use serde_json::value::Serializer;

/// Whom a service acts for.
#[derive(Clone, Debug)]
pub struct Actor(pub String);

impl Actor {
    /// The forum itself, which alone may post notices.
    pub fn system() -> Self {
        Self("system".into())
    }
}

/// Who may run a service.
pub trait Policy {
    /// The roles that are let in.
    const ROLES: &[&str];
}

/// Checks the actor's role. It belongs in the transaction, so that the role cannot change before the commit.
#[middleware(inside = [Transaction], outside = [audit])]
fn authorize<T: Task + Policy>(task: &mut T, cx: &mut RunContext, next: impl Next<T>) -> Flow {
    let Actor(name) = cx.require::<Actor>()?.clone();
    let query = "SELECT coalesce((SELECT role FROM users WHERE name = ?), 'stranger')";
    let role: String = cx.rusqlite()?.query_row(query, [&name], |row| row.get(0))?;
    if !T::ROLES.contains(&&*role) {
        fail!("{name} may not do this", code: "forbidden");
    }
    next.run(task, cx).map(drop)
}

/// Records who did what, with the result, in the same transaction as the deed.
#[middleware(inside = [Transaction])]
fn audit<T: TaskData + SerializeValue>(
    task: &mut T,
    cx: &mut RunContext,
    next: impl Next<T>,
) -> Flow {
    if next.run(task, cx)? == Status::Success {
        let row = (
            cx.require::<Actor>()?.0.clone(),
            cx.task_name(),
            task.serialize_inputs(Serializer)?.to_string(),
            T::serialize_value(cx, Serializer)?.to_string(),
        );
        cx.rusqlite()?
            .execute("INSERT INTO audit VALUES (?, ?, ?, ?)", row)?;
    }
    Ok(())
}

/// The stack of every service.
pub struct Service;

#[stack]
impl Service {
    register!(middleware, Transaction);
    register!(middleware, authorize);
    register!(middleware, audit);
}
