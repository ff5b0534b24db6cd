//! The code of one field's `#[input(…)]` checks.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;

use super::fields::{Field, Verbatim, number};
use crate::body::fuse::has_ident;
use crate::support::site::at;

/// How many `Option`s and pointers a check sees through.
const DEPTH: usize = 5;

/// Statements that add the field's violations to `__errors`.
pub fn of_input(
    Field {
        member,
        name,
        checks,
        lints,
        ..
    }: &Field,
) -> TokenStream {
    let report = quote!(__cmdx::Field(#name, __errors));
    let peek = |method: &str, times: usize| {
        let method = format_ident!("{method}");
        (0..times).fold(
            quote!(__cmdx::FieldProbe::new(&self.#member)),
            |peek, _| quote!((&&&&#peek).#method()),
        )
    };
    let ask = |span: Span, question: &str| {
        let (inside, question) = (
            peek("enter", DEPTH),
            format_ident!("{question}", span = span),
        );
        quote_spanned!(span=> (&&&&&#inside).#question())
    };
    let with_value = |times: usize, call: TokenStream| {
        let opened = peek("open", times);
        quote!(if let __cmdx::Some(__value) = #opened.found() { #call })
    };
    let mut calls = TokenStream::new();
    if checks.present.is_present() {
        let answer = ask(at(checks.present.span()), "is_present");
        calls.extend(quote!(#report.present(#answer);));
    }
    let limits = [
        ("min", &checks.min),
        ("max", &checks.max),
        ("min_len", &checks.min_len),
        ("max_len", &checks.max_len),
        ("one_of", &checks.one_of),
    ];
    for (check, limit) in limits {
        let Some(Verbatim(limit)) = limit else {
            continue;
        };
        let span = at(limit.span());
        let method = format_ident!("{check}", span = span);
        // A limit that is itself an `Option` is compared with one.
        let is_optional = ["Some", "None"]
            .iter()
            .any(|word| has_ident(limit.to_token_stream(), word));
        let times = if is_optional { 1 } else { DEPTH };
        calls.extend(match check {
            "min_len" | "max_len" => {
                let measured = ask(span, "measure");
                quote_spanned!(span=> #report.#method(#measured, #limit);)
            }
            "one_of" => with_value(
                times,
                quote_spanned!(span=> #report.#method(__value, &#limit);),
            ),
            _ if number(limit).is_some() => {
                let method = format_ident!("{check}_number", span = span);
                {
                    let field = quote!(&self.#member);
                    quote_spanned!(span=> #report.#method(#field, #limit);)
                }
            }
            _ => with_value(
                times,
                quote_spanned!(span=> #report.#method(__value, #limit);),
            ),
        });
    }
    if let Some(path) = &checks.with {
        calls.extend(with_value(
            1,
            quote_spanned!(at(path.span())=> #report.with(#path(__value));),
        ));
    }
    if calls.is_empty() {
        calls
    } else {
        quote!(#lints { #calls };)
    }
}
