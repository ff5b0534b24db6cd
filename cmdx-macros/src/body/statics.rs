//! Taking the `static`s out of a body that is emitted twice, so that each stays one value.

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, format_ident};
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Item, Stmt, parse_quote};

use crate::support::spelling::last_name;

/// Takes out the items of each block that holds a `static` at any depth, since that may need the others.
pub fn take(body: &mut Block) -> Vec<Item> {
    let mut taker = Taker {
        body: body.to_token_stream(),
        items: Vec::new(),
    };
    taker.visit_block_mut(body);
    taker.items
}

struct Taker {
    body: TokenStream,
    items: Vec<Item>,
}

/// How often the word stands in the tokens, other than as a lifetime.
fn count(tokens: TokenStream, word: &str) -> usize {
    let mut is_lifetime = false;
    let counts = tokens.into_iter().map(|token| {
        let follows_quote = std::mem::replace(
            &mut is_lifetime,
            matches!(&token, TokenTree::Punct(mark) if mark.as_char() == '\''),
        );
        match token {
            TokenTree::Group(group) => count(group.stream(), word),
            TokenTree::Ident(name) => usize::from(name == word && !follows_quote),
            _ => 0,
        }
    });
    counts.sum()
}

/// The item that a statement is. A `macro_rules!` stays, since it may name the body's variables.
fn as_item(statement: &Stmt) -> Option<Item> {
    match statement {
        Stmt::Item(Item::Macro(_)) => None,
        Stmt::Item(item) => Some(item.clone()),
        Stmt::Macro(call)
            if ["thread_local", "task_local", "lazy_static"]
                .contains(&&*last_name(&call.mac.path)) =>
        {
            syn::parse2(call.to_token_stream()).ok()
        }
        _ => None,
    }
}

impl VisitMut for Taker {
    fn visit_item_mut(&mut self, _: &mut Item) {}

    fn visit_block_mut(&mut self, block: &mut Block) {
        let own = block.to_token_stream();
        if count(own.clone(), "static") == 0 {
            return;
        }
        for statement in std::mem::take(&mut block.stmts) {
            let Some(mut item) = as_item(&statement) else {
                block.stmts.push(statement);
                continue;
            };
            // A name that also stands outside this block may mean something else there.
            if let Item::Static(item) = &mut item
                && let name = item.ident.to_string()
                && count(self.body.clone(), &name) > count(own.clone(), &name)
            {
                let alias = format_ident!("{}_{}", item.ident, self.items.len());
                let (name, alias) = (std::mem::replace(&mut item.ident, alias), &item.ident);
                block.stmts.push(parse_quote!(use #alias as #name;));
            }
            let text = item.to_token_stream().to_string();
            if self
                .items
                .iter()
                .all(|known| known.to_token_stream().to_string() != text)
            {
                self.items.push(item);
            }
        }
        visit_mut::visit_block_mut(self, block);
    }
}
