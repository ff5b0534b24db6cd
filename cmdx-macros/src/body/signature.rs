//! Finds a user's functions, checks their signatures, and calls them.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote_spanned};
use syn::spanned::Spanned;
use syn::{FnArg, ImplItem, ItemImpl, ReceiverKind, ReturnType, Signature, Type};

use crate::support::editor;
use crate::support::mistakes::Mistakes;
use crate::support::site::at;
use crate::support::spelling::{type_name, ungroup_type};

/// What a role asks of a signature.
pub struct Shape<'a> {
    /// The role's name in a message, such as "a gate".
    pub role: &'a str,
    /// The signature to show.
    pub usage: &'a str,
    /// How many parameters it may have, the task included.
    pub parameters: std::ops::RangeInclusive<usize>,
    /// Whether it may take the task mutably, and be async.
    pub acts: bool,
    /// Whether the parameters after the task are the context and dependencies, in any number.
    pub injects: bool,
    /// Whether it must declare a return type.
    pub answers: bool,
}

impl Shape<'_> {
    /// Reports the first way in which the signature does not fit. Types are left to the compiler.
    pub fn admits(&self, signature: &Signature, mistakes: &mut Mistakes) -> bool {
        let Some((tokens, problem)) = self.problem(signature) else {
            return true;
        };
        mistakes.add(
            tokens,
            format!("{} {problem}; write `{}`", self.role, self.usage),
        );
        false
    }

    fn problem(&self, signature: &Signature) -> Option<(TokenStream, &'static str)> {
        if let Some(keyword) = signature.asyncness.filter(|_| !self.acts) {
            return Some((keyword.to_token_stream(), "cannot be async"));
        }
        let inputs = &signature.inputs;
        if let Some(extra) = inputs
            .iter()
            .nth(*self.parameters.end())
            .filter(|_| !self.injects)
        {
            return Some((extra.to_token_stream(), "is not given this argument"));
        }
        if inputs.len() < *self.parameters.start() {
            return Some((signature.ident.to_token_stream(), "is missing a parameter"));
        }
        for input in inputs.iter().take(if self.injects { 1 } else { 2 }) {
            match mutability(input) {
                None => return Some((input.to_token_stream(), "only borrows this")),
                Some(true) if !self.acts && matches!(input, FnArg::Receiver(_)) => {
                    return Some((input.to_token_stream(), "cannot change the task"));
                }
                _ => {}
            }
        }
        let is_silent = matches!(signature.output, ReturnType::Default);
        (self.answers && is_silent)
            .then(|| (signature.ident.to_token_stream(), "must return a value"))
    }
}

/// Whether a parameter is `&mut`; `None` if it is no reference.
pub fn mutability(input: &FnArg) -> Option<bool> {
    let ty = match input {
        FnArg::Typed(typed) => &typed.ty,
        FnArg::Receiver(receiver) => match &receiver.kind {
            ReceiverKind::Reference(_, _, mutability) => return Some(mutability.is_some()),
            ReceiverKind::Typed(_, ty) => ty,
            _ => return None,
        },
    };
    match ungroup_type(ty) {
        Type::Reference(reference) => Some(reference.mutability.is_some()),
        _ => None,
    }
}

/// The impl's method of this name.
pub fn find<'a>(item: &'a ItemImpl, name: &str) -> Option<&'a Signature> {
    item.items.iter().find_map(|member| match member {
        ImplItem::Fn(method) if syn::ext::IdentExt::unraw(&method.sig.ident) == name => {
            Some(&method.sig)
        }
        _ => None,
    })
}

/// Calls a function with as many of `arguments` as it takes. A type error then points at the
/// parameter or the return type that causes it.
pub fn call(path: impl ToTokens, signature: &Signature, arguments: &[&str]) -> TokenStream {
    let named = signature.inputs.iter().zip(arguments);
    let arguments: Vec<_> = named
        .map(|(input, name)| Ident::new(name, at(parameter_span(input))))
        .collect();
    call_with(path, signature, &arguments)
}

/// The type of a parameter.
pub fn parameter_span(input: &FnArg) -> proc_macro2::Span {
    match input {
        FnArg::Typed(typed) => typed.ty.span(),
        FnArg::Receiver(receiver) => receiver.span(),
    }
}

/// [`call`], with one expression for each parameter.
pub fn call_with(
    path: impl ToTokens,
    signature: &Signature,
    arguments: &[impl ToTokens],
) -> TokenStream {
    let span = at(result_span(signature));
    let path = path.into_token_stream().into_iter().map(|mut token| {
        token.set_span(editor::for_compiler(
            token.span().located_at(span),
            token.span(),
        ));
        token
    });
    quote_spanned!(span=> #(#path)*(#(#arguments),*))
}

/// The return type, or the name if there is none.
pub fn result_span(signature: &Signature) -> proc_macro2::Span {
    match &signature.output {
        ReturnType::Type(_, ty) => ty.span(),
        ReturnType::Default => signature.ident.span(),
    }
}

/// Unwraps the inherent impl that `#[name]` needs. A trait's impl is emitted as it is.
pub fn inherent(
    name: &str,
    item: ItemImpl,
    mistakes: &mut Mistakes,
) -> Result<ItemImpl, TokenStream> {
    let Some((path, _)) = &item.trait_ else {
        return Ok(item);
    };
    let ty = type_name(&item.self_ty);
    mistakes.add(
        path,
        format!("`#[{name}]` goes on a plain `impl {ty}`, not on a trait's impl"),
    );
    Err(item.into_token_stream())
}
