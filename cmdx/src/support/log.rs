//! Lines that must be seen: through `tracing` where that has a subscriber, and otherwise on stderr.

use std::fmt;

/// Logs `message` at a level of `tracing`'s. Text from users goes in with `{:?}`, as one line.
macro_rules! log {
    ($level:ident, $($message:tt)*) => {{
        #[cfg(feature = "tracing")]
        let is_heard = tracing::dispatcher::get_default(|current| !current.is::<tracing::subscriber::NoSubscriber>());
        #[cfg(feature = "tracing")]
        tracing::event!(tracing::Level::$level, $($message)*);
        #[cfg(not(feature = "tracing"))]
        let is_heard = false;
        if !is_heard {
            $crate::support::log::to_stderr(stringify!($level), format_args!($($message)*));
        }
    }};
}

pub(crate) use log;

pub(crate) fn to_stderr(level: &str, message: fmt::Arguments<'_>) {
    use std::io::Write;

    // Unlike `eprintln!`, this cannot panic in the middle of a clean-up.
    let _ = writeln!(std::io::stderr(), "cmdx {level}: {message}");
}
