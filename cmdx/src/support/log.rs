//! Lines that must be seen: through `tracing` where that has a subscriber, and otherwise on stderr.

use std::fmt;

/// Logs `message` at a level of `tracing`'s. Text from users goes in with `{:?}`, as one line. Fields
/// may stand before it, as in `[name = text]`.
macro_rules! log {
    ($level:ident, [$($field:ident = $text:expr),*], $($message:tt)*) => {{
        #[cfg(feature = "tracing")]
        let is_heard = tracing::dispatcher::get_default(|current| !current.is::<tracing::subscriber::NoSubscriber>());
        #[cfg(feature = "tracing")]
        tracing::event!(tracing::Level::$level, $($field = $text,)* $($message)*);
        #[cfg(not(feature = "tracing"))]
        let is_heard = false;
        if !is_heard {
            let fields = [$((stringify!($field), $text)),*];
            $crate::support::log::to_stderr(stringify!($level), format_args!($($message)*), &fields);
        }
    }};
    ($level:ident, $($message:tt)*) => {
        $crate::support::log::log!($level, [], $($message)*)
    };
}

pub(crate) use log;

pub(crate) fn to_stderr(level: &str, message: fmt::Arguments<'_>, fields: &[(&str, &str)]) {
    use std::io::Write;

    let fields = String::from_iter(
        fields
            .iter()
            .map(|(name, text)| format!(" {name}={text:?}")),
    );
    // Unlike `eprintln!`, this cannot panic in the middle of a clean-up.
    let _ = writeln!(std::io::stderr(), "cmdx {level}: {message}{fields}");
}
