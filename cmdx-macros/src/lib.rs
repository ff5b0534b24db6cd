//! The procedural macros of `cmdx`, which re-exports and documents them.
//!
//! Each parses, checks, and then emits thin declarations. Behaviour lives in `cmdx`.
//!
//! The docs here end each macro's page. They are all that an editor shows, since it reads no `include_str!`.

mod attribute;
mod block;
mod body;
mod hints;
mod inputs;
mod middleware;
mod stack;
mod statement;
mod support;
mod task;
#[cfg(test)]
mod tests;

use proc_macro::TokenStream;

use support::site::Macro;

///
/// # In short
/// Makes a task. It goes on the struct, for the data, and on one impl, for the behaviour.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn task(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Task, arguments.into(), item.into()).into()
}

///
/// # In short
/// Gives a plain struct the checks of a task, for `#[input(nested)]` to run.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn inputs(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Inputs, arguments.into(), item.into()).into()
}

///
/// # In short
/// Makes a stack: statements that tasks and other stacks inherit.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn stack(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Stack, arguments.into(), item.into()).into()
}

///
/// # In short
/// Makes a middleware: a layer around a run, which must run `next`, halt, or return an error.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn middleware(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Middleware, arguments.into(), item.into()).into()
}

///
/// # In short
/// Makes a callback that many tasks can register.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn callback(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Callback, arguments.into(), item.into()).into()
}

///
/// # In short
/// Adds a middleware, a callback or a policy to the task or the stack whose impl it stands in.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro]
pub fn register(input: TokenStream) -> TokenStream {
    statement::stray("register", input.into()).into()
}

///
/// # In short
/// Removes what the parent, or an earlier `register!`, added.
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro]
pub fn deregister(input: TokenStream) -> TokenStream {
    statement::stray("deregister", input.into()).into()
}
