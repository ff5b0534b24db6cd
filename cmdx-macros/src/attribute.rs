//! Reads an attribute's arguments, and hands its item to the module that expands it.

use darling::FromMeta;
use darling::ast::NestedMeta;
use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use quote::{format_ident, quote};
use syn::{Item, Path, parse_quote};

use crate::support::mistakes::Mistakes;
use crate::support::site::{Arguments, Macro, Site};
use crate::support::{cfg, editor, grouping, half_typed, lints, package};
use crate::{hints, inputs, middleware, stack, task};

/// Expands an attribute. After a mistake the item is still emitted, so its users keep compiling.
pub fn expand(which: Macro, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let (arguments, item) = (
        grouping::make_visible(arguments),
        grouping::make_visible(item),
    );
    let mut mistakes = Mistakes::default();
    if !editor::is_expanding() {
        let output = expand_half_typed(which, arguments, item, &mut mistakes);
        return quote!(#mistakes #output);
    }
    let (input, hints) = (
        quote!(#arguments #item),
        hints::of_item(which, arguments.clone(), item.clone()),
    );
    let output = expand_half_typed(
        which,
        arguments,
        half_typed::finish_statements(item),
        &mut mistakes,
    );
    let output = editor::keep_spans_once(input, quote!(#hints #output));
    quote!(#output #mistakes)
}

fn expand_half_typed(
    which: Macro,
    arguments: TokenStream,
    item: TokenStream,
    mistakes: &mut Mistakes,
) -> TokenStream {
    match half_typed::hide(&item) {
        Some(item) => half_typed::restore(expand_whole(which, arguments, item, mistakes)),
        None => expand_whole(which, arguments, item, mistakes),
    }
}

fn expand_whole(
    which: Macro,
    arguments: TokenStream,
    item: TokenStream,
    mistakes: &mut Mistakes,
) -> TokenStream {
    let mut parsed = parse_arguments(which, arguments.clone(), mistakes);
    let mut site = Site {
        krate: parsed.krate.take().unwrap_or_else(find_crate),
        arguments: parsed,
        target: package::target_key(),
        lints: TokenStream::new(),
    };
    let Some(mut syntax) = mistakes.keep(syn::parse2::<Item>(item.clone())) else {
        return item;
    };
    if let Some(branches) = cfg::split(&syntax) {
        // The branch that the compiler keeps reports them again.
        *mistakes = Mistakes::default();
        let (krate, name) = (&site.krate, format_ident!("{}", which.name()));
        let again = branches.map(|(cfg, item)| quote!(#cfg #[#krate::#name(#arguments)] #item));
        return again.into_iter().collect();
    }
    site.lints = lints::of_item(&mut syntax);
    match which {
        Macro::Task => task::expand(&site, syntax, mistakes),
        Macro::Inputs => inputs::item::expand(&site, syntax, mistakes),
        Macro::Stack => stack::expand(&site, syntax, mistakes),
        Macro::Middleware | Macro::Callback => middleware::expand(which, &site, syntax, mistakes),
    }
}

fn parse_arguments(which: Macro, tokens: TokenStream, mistakes: &mut Mistakes) -> Arguments {
    if tokens.is_empty() {
        return Arguments::default();
    }
    let mut valid = Vec::new();
    let Ok(all) = NestedMeta::parse_meta_list(lists_as_calls(tokens.clone())) else {
        let (name, options) = (which.name(), which.options().join("`, `"));
        let message = format!("write options as `#[{name}(option = value, …)]`, from `{options}`");
        mistakes.add(tokens, message);
        return Arguments::default();
    };
    for argument in all {
        let name = match &argument {
            NestedMeta::Meta(meta) => meta.path().get_ident().map(ToString::to_string),
            _ => None,
        };
        let name = name.unwrap_or_else(|| quote!(#argument).to_string());
        if !which.options().contains(&&*name) {
            let hint = crate::support::mistakes::suggest(&name, which.options());
            let message = format!("`#[{}]` has no option `{name}`; {hint}", which.name());
            mistakes.add(argument, message);
            continue;
        }
        // Reads the arguments one at a time, so that a bad one does not take the good ones with it.
        valid.push(argument);
        if mistakes.keep(Arguments::from_list(&valid)).is_none() {
            valid.pop();
        }
    }
    Arguments::from_list(&valid).unwrap_or_default()
}

/// Turns `name = [A, B<C>]` into `name(A, B<C>)`, since a list of types need not be an expression.
fn lists_as_calls(tokens: TokenStream) -> TokenStream {
    let mut all = Vec::new();
    for token in tokens {
        let token = match &token {
            TokenTree::Group(list)
                if list.delimiter() == Delimiter::Bracket
                    && all
                        .pop_if(|last: &mut TokenTree| last.to_string() == "=")
                        .is_some() =>
            {
                let mut call = Group::new(Delimiter::Parenthesis, list.stream());
                call.set_span(list.span());
                call.into()
            }
            _ => token,
        };
        all.push(token);
    }
    all.into_iter().collect()
}

/// Follows a rename in Cargo.toml.
fn find_crate() -> Path {
    match crate_name("cmdx") {
        Ok(FoundCrate::Name(name)) if let Ok(name) = syn::parse_str::<syn::Ident>(&name) => {
            parse_quote!(::#name)
        }
        _ => parse_quote!(::cmdx),
    }
}
