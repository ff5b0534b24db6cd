//! Code that only an editor gets, so that it can complete and explain the words of an attribute or a statement.
//!
//! Each word is emitted as an expression, in a block where the words that may stand there are constants.

use proc_macro2::{Delimiter, Ident, TokenStream, TokenTree};
use quote::quote;

use crate::inputs::fields::WORDS;
use crate::statement::{Kind, NAMES};
use crate::support::half_typed::{starts_input, starts_statement};
use crate::support::site::Macro;

/// Hints for the attribute's own arguments, and for each statement and `#[input]` in its item.
pub fn of_item(which: Macro, arguments: TokenStream, item: TokenStream) -> TokenStream {
    let mut hints = hint(
        &heads(arguments),
        which.options(),
        "An option of the attribute.",
    );
    find(item, &mut hints);
    quote!(const _: () = { #hints };)
}

fn find(tokens: TokenStream, hints: &mut TokenStream) {
    let tokens = Vec::from_iter(tokens);
    for (index, token) in tokens.iter().enumerate() {
        let TokenTree::Group(group) = token else {
            continue;
        };
        match &tokens[..index] {
            before if starts_input(before) && group.delimiter() == Delimiter::Parenthesis => {
                hints.extend(hint(
                    &heads(group.stream()),
                    WORDS,
                    "A check or an option: `#[cmdx::inputs]` lists them.",
                ));
            }
            before if starts_statement(before) => {
                hints.extend(of_statement(&heads(group.stream())));
            }
            _ => find(group.stream(), hints),
        }
    }
}

fn of_statement(heads: &[Option<Ident>]) -> TokenStream {
    let (kind, rest) = heads.split_at(heads.len().min(1));
    let mut hints = hint(
        kind,
        NAMES,
        "What to register: `register!` lists the kinds and events.",
    );
    let known = NAMES
        .iter()
        .find(|name| kind.iter().flatten().any(|kind| kind == *name));
    // Only for these kinds is it known which arguments are options, before they have a colon.
    let options = match known {
        Some(&"retry") => rest,
        // Only `move:` can stand where the middleware does.
        Some(&"middleware") if matches!(rest, [Some(word)] if starts_move(word)) => rest,
        Some(&"middleware") => rest.get(1..).unwrap_or_default(),
        _ => &[],
    };
    hints.extend(known.map(|kind| {
        hint(
            options,
            Kind(kind).options(),
            "An option: `register!` lists them.",
        )
    }));
    hints
}

/// Whether the word may be the start of `move`. To complete a word, rust-analyzer also expands the item with a
/// marker in it, and both expansions must agree.
fn starts_move(word: &Ident) -> bool {
    ["mo", "mov"].contains(&&*word.to_string().replace("raCompletionMarker", ""))
}

/// The word that each argument starts with, unless that is a keyword or the start of a path.
fn heads(arguments: TokenStream) -> Vec<Option<Ident>> {
    let (mut is_in_parameters, tokens) = (false, Vec::from_iter(arguments));
    let mut starts_value = true;
    let arguments = tokens.split(|token| {
        let text = token.to_string();
        is_in_parameters ^= text == "|" && (starts_value || is_in_parameters);
        starts_value = [",", ":", "=", "async", "move"].contains(&&*text);
        text == "," && !is_in_parameters
    });
    let head = |argument: &[TokenTree]| match argument {
        [_, TokenTree::Punct(one), TokenTree::Punct(two), ..]
            if one.as_char() == ':' && two.as_char() == ':' =>
        {
            None
        }
        [word @ TokenTree::Ident(_), ..] => syn::parse2(word.clone().into()).ok(),
        _ => None,
    };
    arguments.map(head).collect()
}

fn hint(typed: &[Option<Ident>], words: &[&str], docs: &str) -> TokenStream {
    // A keyword is offered as `r#move`, which a statement takes too.
    let words = words.iter().filter_map(|word| {
        syn::parse_str::<Ident>(word)
            .or_else(|_| syn::parse_str(&format!("r#{word}")))
            .ok()
    });
    let typed = typed.iter().flatten();
    // An editor completes in the scope that was at the cursor before anything was typed. The last
    // statement holds that place inside this block.
    quote!({
        #(#[doc = #docs] #[allow(non_upper_case_globals)] const #words: () = ();)*
        #(let _ = #typed;)*
        let _ = ();
    })
}
