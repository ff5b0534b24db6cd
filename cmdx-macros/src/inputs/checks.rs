//! The code of the `#[input(…)]` checks.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, Member};

use super::fields::{Check, Field, number};
use crate::body::fuse::has_ident;
use crate::support::site::at;

/// How many `Option`s and pointers a check sees through.
const DEPTH: usize = 5;

/// An expression for a `FieldProbe`.
pub struct Probe(pub TokenStream);

impl Probe {
    /// A probe that has only the type of a field of `Self`.
    pub fn of_type(member: &Member) -> Self {
        Self(quote!(__cmdx::FieldProbe::of_type(|__own: &Self| &__own.#member)))
    }

    fn after(&self, method: &str, times: usize) -> TokenStream {
        let method = format_ident!("cmdx_{method}");
        (0..times).fold(self.0.clone(), |probe, _| quote!((&&&&#probe).#method()))
    }

    /// Calls a method on the text or the collection in the field.
    pub fn ask(&self, span: Span, question: &str) -> TokenStream {
        let (inside, question) = (
            self.after("enter", DEPTH),
            format_ident!("cmdx_{question}", span = span),
        );
        quote_spanned!(span=> (&&&&&#inside).#question())
    }

    /// An `Option` of the value that is compared with this limit.
    pub fn compared_with(&self, limit: &Expr) -> TokenStream {
        // A limit that is itself an `Option` is compared with one.
        let is_optional = ["Some", "None"]
            .iter()
            .any(|word| has_ident(limit.to_token_stream(), word));
        let opened = self.after("open", if is_optional { 1 } else { DEPTH });
        quote!(#opened.cmdx_found())
    }
}

/// A closure that spells a limit as well as its type allows.
pub fn spelling() -> TokenStream {
    quote!(|__limit| (&&&__cmdx::Spelling(__limit))
        .cmdx_correct((&&&__cmdx::Spelling(__limit)).cmdx_spell()))
}

/// Statements that add the violations of these fields, which stand at `__place`, to `__errors`.
pub fn of_fields(fields: &[Field]) -> TokenStream {
    fields.iter().filter_map(of_field).collect()
}

fn of_field(field: &Field) -> Option<TokenStream> {
    let Field {
        member,
        name,
        lints,
        ..
    } = field;
    let own = field
        .checks
        .iter()
        .filter(|check| !["transform", "nested", "secret"].contains(&check.name));
    let report = quote!(__cmdx::Field::new(__place, #name, __errors));
    let nested = match field.check("nested") {
        Some(check) => Some(quote_spanned!(at(check.span)=> #report.nested(&self.#member);)),
        None => field
            .may_hold_others()
            .then(|| quote!((&&__cmdx::FieldProbe::new(&self.#member)).cmdx_check(#report);)),
    };
    let mut guards = Vec::new();
    let checks = TokenStream::from_iter(own.enumerate().map(|(index, check)| {
        let code = of_check(field, check);
        if check.name != "max_len" || nested.is_none() {
            return code;
        }
        let fits = format_ident!("__fits{index}");
        guards.push(fits.clone());
        quote!(let #fits = #code)
    }));
    // A list that is too long is refused as a whole, with no look at its items.
    let nested = nested.map(|nested| match guards.is_empty() {
        true => nested,
        false => quote!(if #(#guards)&&* { #nested }),
    });
    (!checks.is_empty() || nested.is_some()).then(|| quote!(#lints { #checks #nested };))
}

fn of_check(Field { member, name, .. }: &Field, check: &Check) -> TokenStream {
    let (whole, spelling) = (quote!(&self.#member), spelling());
    let probe = Probe(quote!(__cmdx::FieldProbe::new(#whole)));
    let mut report = quote!(__cmdx::Field::new(__place, #name, __errors));
    report.extend(check.code.as_ref().map(|code| quote!(.code(#code))));
    report.extend(
        check
            .message
            .as_ref()
            .map(|message| quote!(.message(#message))),
    );
    let Some(limit) = &check.value else {
        let answer = probe.ask(at(check.span), "is_present");
        return quote!(#report.present(#answer););
    };
    let span = at(limit.span());
    let (method, bound) = (
        format_ident!("{}", check.name, span = span),
        format_ident!("{}", check.name.to_uppercase()),
    );
    let with_value = |found: TokenStream, call: TokenStream| quote!(if let __cmdx::Some(__value) = #found { #call });
    match check.name {
        "min_len" | "max_len" => {
            let measured = probe.ask(span, "measure");
            quote_spanned!(span=> #report.#method(#measured, #limit);)
        }
        "pattern" => {
            let text = probe.ask(span, "found");
            quote_spanned!(span=> #report.pattern(#text, {
                static __PATTERN: __cmdx::Pattern = __cmdx::Pattern::new(#limit);
                &__PATTERN
            });)
        }
        "with" => {
            let opened = probe.after("open", 1);
            with_value(
                quote!(#opened.cmdx_found()),
                quote_spanned!(span=> #report.with(#limit(__value));),
            )
        }
        "one_of" | "none_of" => with_value(
            probe.compared_with(limit),
            quote_spanned!(span=> #report.#method(__value, &#limit, #spelling);),
        ),
        _ if number(limit).is_some() => {
            quote_spanned!(span=> #report.number(&__cmdx::#bound, #whole, #limit, #spelling);)
        }
        _ => with_value(
            probe.compared_with(limit),
            quote_spanned!(span=> #report.limit(&__cmdx::#bound, __value, #limit, #spelling);),
        ),
    }
}
