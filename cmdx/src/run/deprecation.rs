//! Warning of a deprecated task, or refusing it.

use super::observation::emit;
use super::policies::Policies;
use crate::stack::declaration::Kind;
use crate::{ErrorKind, Event, Flow, RunContext};

#[inline]
pub(super) fn deprecate<T, P: Policies<T>>(task: &T, cx: &mut RunContext) -> Flow {
    if const { P::KINDS & Kind::Deprecation.bit() == 0 } {
        return Ok(());
    }
    let Some((change, forbids)) = P::deprecation(task, cx) else {
        return Ok(());
    };
    emit::<T, P>(&Event::Deprecated { cx });
    if forbids {
        return Err(cx.break_rule(ErrorKind::Deprecated, change));
    }
    warn(cx.task_name());
    Ok(())
}

fn warn(task: &str) {
    #[cfg(feature = "tracing")]
    if tracing::enabled!(tracing::Level::WARN) {
        return tracing::warn!(task, "task is deprecated");
    }
    eprintln!("warning: the task {task} is deprecated");
}
