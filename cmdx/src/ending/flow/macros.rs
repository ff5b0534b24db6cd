//! `success!`, `skip!`, `fail!`, `reject!` and `throw!`.

/// Returns from the function and settles the run as a success, with no check of the outputs.
///
/// It takes the same arguments as [`fail!`](crate::fail).
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Import { #[output] rows: Option<u32> }
///
/// #[task]
/// impl Import {
///     fn work(&mut self) -> Flow {
///         success!("already imported", batch: 7);
///     }
/// }
///
/// let outcome = Import { rows: None }.execute()?;
/// assert!(outcome.is_success());
/// assert_eq!(outcome.metadata()["batch"], 7);
/// # Ok::<(), cmdx::Error>(())
/// ```
#[macro_export]
macro_rules! success {
    ($($arguments:tt)*) => {
        return $crate::__private::Err($crate::__halt!(Success $($arguments)*))
    };
}

/// Returns from the function and settles the run as skipped.
///
/// It takes the same arguments as [`fail!`](crate::fail).
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Remind { paid: bool }
///
/// #[task]
/// impl Remind {
///     fn work(&mut self) -> Flow {
///         if self.paid {
///             skip!("nothing is due");
///         }
///         Ok(())
///     }
/// }
///
/// assert!(Remind { paid: true }.execute()?.is_skipped());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[macro_export]
macro_rules! skip {
    ($($arguments:tt)*) => {
        return $crate::__private::Err($crate::__halt!(Skipped $($arguments)*))
    };
}

/// Returns from the function and settles the run as failed.
///
/// It takes an optional reason, as a format string with its arguments, and then `key: value`
/// metadata. A key is a name or a string, and a value is anything `Serialize`. `cause: error`
/// sets the cause instead, and gives the reason if there is none. A literal reason with
/// literal values allocates nothing. `fail!(error)` keeps only the error's text: to keep the error, use
/// [`reject!`](crate::reject), `cause:` or `?`.
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Order { quantity: String }
///
/// #[task]
/// impl Order {
///     fn work(&mut self) -> Flow {
///         if let Err(error) = self.quantity.parse::<u32>() {
///             fail!("cannot order {}", self.quantity, code: "quantity", cause: error);
///         }
///         Ok(())
///     }
/// }
///
/// let outcome = Order { quantity: "lots".into() }.execute()?;
/// assert_eq!(outcome.reason(), Some("cannot order lots"));
/// assert_eq!(outcome.metadata()["code"], "quantity");
/// assert!(outcome.cause().is_some());
/// # Ok::<(), cmdx::Error>(())
/// ```
#[macro_export]
macro_rules! fail {
    ($($arguments:tt)*) => {
        return $crate::__private::Err($crate::__halt!(Failed $($arguments)*))
    };
}

/// Returns from the function and fails the run with the business's own answer.
///
/// It takes an error, whose message is the reason, and then `key: value` metadata. A rejection is
/// no fault: it has no [`cause`](crate::Report::cause), so retries, circuit breakers, Sentry and
/// the job queue leave it alone, and in a middleware it settles the run. It stays one through
/// [`throw!`](crate::throw), steps and `strict()?`. An [`Errors`](crate::Errors) fills
/// [`errors`](crate::Report::errors).
///
/// ```
/// use cmdx::prelude::*;
///
/// #[derive(Debug, PartialEq, thiserror::Error)]
/// #[error("only {0} left")]
/// struct OutOfStock(u32);
///
/// #[task]
/// struct Reserve;
///
/// #[task]
/// impl Reserve {
///     fn work(&mut self) -> Flow { reject!(OutOfStock(2), code: "stock") }
/// }
///
/// let error = Reserve.execute_strict().unwrap_err();
/// assert_eq!(error.code(), Some("stock"));
/// assert_eq!(error.downcast(), Ok(OutOfStock(2)));
/// ```
#[macro_export]
macro_rules! reject {
    ($error:expr $(, $key:tt : $value:expr)* $(,)?) => {{
        let signal = $crate::__private::Signal::rejected($error);
        $(let signal = $crate::__halt!(@key signal $key $value);)*
        return $crate::__private::Err(signal.halt())
    }};
}

/// Passes a nested task's failure on, with its reason, metadata, cause, errors and origin, and
/// does nothing for a success or a skip. It borrows the [`Outcome`](crate::Outcome) or
/// [`Report`](crate::Report).
///
/// ```
/// use cmdx::prelude::*;
///
/// #[task]
/// struct Reserve;
///
/// #[task]
/// impl Reserve {
///     fn work(&mut self) -> Flow { fail!("sold out") }
/// }
///
/// #[task]
/// struct Checkout;
///
/// #[task]
/// impl Checkout {
///     fn work(&mut self, cx: &mut RunContext) -> Flow {
///         throw!(cx.run(Reserve)?);
///         Ok(())
///     }
/// }
///
/// let outcome = Checkout.execute()?;
/// assert_eq!((outcome.reason(), outcome.origin()), (Some("sold out"), Some("Reserve")));
/// # Ok::<(), cmdx::Error>(())
/// ```
#[macro_export]
macro_rules! throw {
    ($outcome:expr $(,)?) => {{
        let outcome = &$outcome;
        $crate::__private::throw(outcome)?
    }};
}

#[doc(hidden)]
#[macro_export]
macro_rules! __halt {
    (@reason $status:ident [$($format:tt)*] $(, $($key:tt : $value:expr),* $(,)?)?) => {{
        let signal = $crate::__private::Signal::new($crate::Status::$status)
            .reason($crate::__private::format_args!($($format)*));
        $($(let signal = $crate::__halt!(@key signal $key $value);)*)?
        signal.halt()
    }};
    (@reason $status:ident [$($format:tt)*], $name:ident = $value:expr $(, $($rest:tt)*)?) => {
        $crate::__halt!(@reason $status [$($format)*, $name = $value] $(, $($rest)*)?)
    };
    (@reason $status:ident [$($format:tt)*], $value:expr $(, $($rest:tt)*)?) => {
        $crate::__halt!(@reason $status [$($format)*, $value] $(, $($rest)*)?)
    };
    // Sorts the pairs one by one: all literal, or not.
    (@pairs $status:ident $reason:tt [$($all:tt)*] cause $($rest:tt)*) => {
        $crate::__halt!(@reason $status [$reason], $($all)*)
    };
    (@pairs $status:ident $reason:tt $all:tt $key:tt $value:literal $($rest:tt)*) => {
        $crate::__halt!(@pairs $status $reason $all $($rest)*)
    };
    (@pairs $status:ident $reason:tt [$($key:tt : $value:tt),*]) => {{
        static __KEYS: $crate::__private::Keys = $crate::__private::Keys::new(|| {
            let signal = $crate::__private::Signal::new($crate::Status::$status);
            $(let signal = $crate::__halt!(@key signal $key $value);)*
            signal.into_keys()
        });
        static __HALT: $crate::__private::Literal =
            $crate::__private::Literal::new($crate::Status::$status, $crate::__private::Some($reason))
                .with_keys(&__KEYS);
        __HALT.halt($crate::__private::format_args!($reason))
    }};
    (@pairs $status:ident $reason:tt [$($all:tt)*] $($rest:tt)*) => {
        $crate::__halt!(@reason $status [$reason], $($all)*)
    };
    (@key $signal:ident cause $error:expr) => { $signal.cause($error) };
    (@key $signal:ident $key:ident $value:expr) => {
        $signal.with($crate::__private::stringify!($key), &$value)
    };
    (@key $signal:ident $key:literal $value:expr) => { $signal.with($key, &$value) };

    ($status:ident) => {
        const { &$crate::__private::Literal::new($crate::Status::$status, $crate::__private::None) }
            .halt($crate::__private::format_args!(""))
    };
    ($status:ident $($key:tt : $value:expr),+ $(,)?) => {{
        let signal = $crate::__private::Signal::new($crate::Status::$status);
        $(let signal = $crate::__halt!(@key signal $key $value);)+
        signal.halt()
    }};
    ($status:ident $reason:literal $(,)?) => {
        const {
            &$crate::__private::Literal::new(
                $crate::Status::$status,
                $crate::__private::Some($reason),
            )
        }
        .halt($crate::__private::format_args!($reason))
    };
    ($status:ident $reason:literal, $($key:tt : $value:tt),+ $(,)?) => {
        $crate::__halt!(@pairs $status $reason [$($key: $value),+] $($key $value)+)
    };
    ($status:ident $format:literal, $($rest:tt)*) => {
        $crate::__halt!(@reason $status [$format], $($rest)*)
    };
    ($status:ident $reason:expr $(, $($rest:tt)*)?) => {
        $crate::__halt!(@reason $status ["{}", $reason] $(, $($rest)*)?)
    };
}
