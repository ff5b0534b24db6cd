//! The procedural macros of `cmdx`, which re-exports and documents them.
//!
//! Each parses, checks, and then emits thin declarations. Behaviour lives in `cmdx`.

mod attribute;
mod block;
mod body;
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
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn task(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Task, arguments.into(), item.into()).into()
}

///
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn inputs(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Inputs, arguments.into(), item.into()).into()
}

///
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn stack(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Stack, arguments.into(), item.into()).into()
}

///
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn middleware(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Middleware, arguments.into(), item.into()).into()
}

///
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro_attribute]
pub fn callback(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(Macro::Callback, arguments.into(), item.into()).into()
}

///
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro]
pub fn register(input: TokenStream) -> TokenStream {
    statement::stray("register", input.into()).into()
}

///
/// Import it from `cmdx`, not from `cmdx-macros`.
#[proc_macro]
pub fn deregister(input: TokenStream) -> TokenStream {
    statement::stray("deregister", input.into()).into()
}
