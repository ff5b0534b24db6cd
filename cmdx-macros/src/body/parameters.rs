//! The parameters after the task: the context by reference, and dependencies by value.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{FnArg, Signature, Type};

use super::signature::{Shape, call_with, parameter_span};
use crate::support::mistakes::Mistakes;
use crate::support::site::at;
use crate::support::spelling::{mentions, parameter_names, type_name, ungroup_type};

/// The message for a reference parameter that cannot be the context.
const BY_REFERENCE: &str = "a dependency is taken by value, and only the `RunContext` by \
                                reference; remove the `&`, and it is cloned out of the context";

fn types(signature: &Signature, skipped: usize) -> impl Iterator<Item = &Type> {
    signature
        .inputs
        .iter()
        .skip(skipped)
        .filter_map(|input| match input {
            FnArg::Typed(typed) => Some(ungroup_type(&typed.ty)),
            FnArg::Receiver(_) => None,
        })
}

fn referent(ty: &Type) -> Option<&Type> {
    match ty {
        Type::Reference(reference) => Some(ungroup_type(&reference.elem)),
        _ => None,
    }
}

fn is_context(ty: &Type) -> bool {
    type_name(ty) == "RunContext"
}

/// The types of the dependencies among the parameters after the first `skipped`.
pub fn dependencies(signature: &Signature, skipped: usize) -> impl Iterator<Item = &Type> {
    types(signature, skipped).filter(|ty| referent(ty).is_none())
}

/// A parameter that can be neither the context nor a dependency, and why.
pub fn misfit(signature: &Signature, skipped: usize) -> Option<(&Type, &'static str)> {
    if let Some(owned) = dependencies(signature, skipped).find(|ty| is_context(ty)) {
        return Some((
            owned,
            "the context is only borrowed; write `&mut RunContext`",
        ));
    }
    let mut references: Vec<_> = types(signature, skipped)
        .filter(|ty| referent(ty).is_some())
        .collect();
    references.sort_by_key(|ty| !referent(ty).is_some_and(is_context));
    references.get(1).map(|extra| (*extra, BY_REFERENCE))
}

/// [`Shape::admits`], and then whether the parameters after the task fit.
pub fn admits(shape: &Shape<'_>, signature: &Signature, mistakes: &mut Mistakes) -> bool {
    if !shape.admits(signature, mistakes) {
        return false;
    }
    let misfit = misfit(signature, 1).filter(|_| shape.injects);
    misfit
        .map(|(ty, message)| mistakes.add(ty, message))
        .is_none()
}

/// A call, and the statements that must come before it. Those use `?`, and `__cx`.
struct Injected {
    prelude: TokenStream,
    call: TokenStream,
}

/// Calls a function with `leading`, and then with the context and its dependencies.
fn inject(path: impl ToTokens, signature: &Signature, leading: &[&str]) -> Injected {
    let named = signature.inputs.iter().zip(leading);
    let mut arguments: Vec<_> = named
        .map(|(input, name)| Ident::new(name, at(parameter_span(input))).into_token_stream())
        .collect();
    let mut prelude = TokenStream::new();
    let generics = parameter_names(&signature.generics);
    for (index, ty) in types(signature, leading.len()).enumerate() {
        let span = at(ty.span());
        arguments.push(match referent(ty) {
            // Only the compiler can tell an alias of the context from a borrowed dependency.
            Some(named @ Type::Path(_))
                if !is_context(named) && mentions(named, &generics).is_empty() =>
            {
                quote_spanned!(span=> <#named as __cmdx::IsContext>::lend(__cx))
            }
            Some(_) => quote_spanned!(span=> __cx),
            None => {
                let local = format_ident!("__dependency{index}");
                prelude.extend(quote_spanned! {span=>
                    let #local = {
                        use __cmdx::Required as _;
                        __cmdx::Dependency::<#ty>(__cmdx::PhantomData).cmdx_clone(__cx)?
                    };
                });
                quote!(#local)
            }
        });
    }
    let call = call_with(path, signature, &arguments);
    Injected { prelude, call }
}

/// [`inject`], as the body of a function that returns `Flow`, or for an async one a future.
/// The statements of `ready` run once its dependencies have been found, and `finish` turns the
/// function's result into a `Flow`.
pub fn forward(
    path: impl ToTokens,
    signature: &Signature,
    leading: &[&str],
    ready: &TokenStream,
    finish: impl Fn(TokenStream) -> TokenStream,
) -> TokenStream {
    let Injected { prelude, call } = inject(path, signature, leading);
    if signature.asyncness.is_none() {
        let flow = finish(call);
        quote!(#prelude #ready #flow)
    } else if prelude.is_empty() {
        match ready.is_empty() {
            true => call,
            false => quote!({ #ready #call }),
        }
    } else {
        let flow = finish(quote_spanned!(call.span()=> #call.await));
        quote!(async move { #prelude #ready #flow })
    }
}

/// [`forward`], for a function that returns `Flow` or nothing.
pub fn forward_flow(path: impl ToTokens, signature: &Signature, leading: &[&str]) -> TokenStream {
    let span = at(super::signature::result_span(signature));
    forward(
        path,
        signature,
        leading,
        &TokenStream::new(),
        |call| quote_spanned!(span=> __cmdx::into_flow(#call)),
    )
}
