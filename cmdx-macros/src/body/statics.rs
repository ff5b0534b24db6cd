//! Taking the `static`s out of a body that is emitted twice, so that each stays one value.

use proc_macro2::{Group, Ident, Spacing, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Item, Signature, Stmt, UseTree, parse_quote};

use crate::support::mistakes::Mistakes;
use crate::support::site::at;
use crate::support::spelling::last_name;

/// Takes out the items of each block that holds a `static` at any depth, since that may need the others.
/// One whose name also stands outside its block gets another, so that no name changes its meaning.
pub fn take(signature: &Signature, body: &mut Block, mistakes: &mut Mistakes) -> Vec<Item> {
    let mut taker = Taker {
        function: quote!(#signature #body),
        items: Vec::new(),
        aliases: 0,
        is_nested: false,
        mistakes,
    };
    taker.visit_block_mut(body);
    taker.items
}

struct Taker<'a> {
    function: TokenStream,
    items: Vec<Item>,
    aliases: usize,
    is_nested: bool,
    mistakes: &'a mut Mistakes,
}

/// How often the word stands in the tokens, other than as a lifetime. A format string may name it too.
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
            TokenTree::Literal(text) => {
                usize::from(text.to_string().contains(&format!("{{{word}")))
            }
            TokenTree::Punct(_) => 0,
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

/// The names that an item declares. `None` stands for those of a glob.
fn names(item: &Item) -> Vec<Option<Ident>> {
    fn imported(tree: &UseTree, parent: Option<&Ident>) -> Vec<Option<Ident>> {
        match tree {
            UseTree::Path(path) => imported(&path.tree, Some(&path.ident)),
            UseTree::Name(leaf) if leaf.ident == "self" => vec![parent.cloned()],
            UseTree::Name(leaf) => vec![Some(leaf.ident.clone())],
            UseTree::Rename(leaf) => vec![Some(leaf.rename.clone())],
            UseTree::Glob(_) => vec![None],
            UseTree::Group(group) => group
                .items
                .iter()
                .flat_map(|tree| imported(tree, parent))
                .collect(),
        }
    }
    let name = match item {
        Item::Use(import) => return imported(&import.tree, None),
        Item::Macro(call) => {
            let words = Vec::from_iter(call.mac.tokens.clone());
            let declared = words.windows(3).filter_map(|three| match three {
                [first, TokenTree::Ident(name), colon]
                    if is_declaration(first) && colon.to_string() == ":" =>
                {
                    Some(Some(name.clone()))
                }
                _ => None,
            });
            return declared.collect();
        }
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Mod(item) => &item.ident,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        _ => return Vec::new(),
    };
    vec![Some(name.clone())]
}

fn is_declaration(word: &TokenTree) -> bool {
    ["static", "const", "mut", "ref"].contains(&&*word.to_string())
}

/// Writes the alias for the name in an item, wherever that is no field, method or tail of a path.
fn rename(item: &mut Item, name: &Ident, alias: &Ident) {
    fn in_import(tree: &mut UseTree, parent: Option<&Ident>, name: &Ident, alias: &Ident) {
        match tree {
            UseTree::Path(path) => in_import(&mut path.tree, Some(&path.ident), name, alias),
            UseTree::Name(leaf)
                if leaf.ident == *name || leaf.ident == "self" && parent == Some(name) =>
            {
                let own = &leaf.ident;
                *tree = parse_quote!(#own as #alias);
            }
            UseTree::Rename(leaf) if leaf.rename == *name => leaf.rename = alias.clone(),
            UseTree::Group(group) => group
                .items
                .iter_mut()
                .for_each(|tree| in_import(tree, parent, name, alias)),
            _ => {}
        }
    }
    fn in_tokens(tokens: TokenStream, name: &Ident, alias: &Ident) -> TokenStream {
        let all = Vec::from_iter(tokens);
        let is_mark = |index: Option<usize>, mark: char, spacing| matches!(index.and_then(|index| all.get(index)), Some(TokenTree::Punct(punct)) if punct.as_char() == mark && punct.spacing() == spacing);
        let renamed = all.iter().enumerate().map(|(index, token)| match token {
            TokenTree::Group(group) => {
                let mut renamed =
                    Group::new(group.delimiter(), in_tokens(group.stream(), name, alias));
                renamed.set_span(group.span());
                renamed.into()
            }
            TokenTree::Ident(word) if word == name => {
                let (last, earlier) = (index.checked_sub(1), index.checked_sub(2));
                let is_member = is_mark(last, '.', Spacing::Alone)
                    && !is_mark(earlier, '.', Spacing::Joint)
                    || is_mark(earlier, ':', Spacing::Joint);
                let is_field = is_mark(Some(index + 1), ':', Spacing::Alone)
                    && !last.is_some_and(|last| is_declaration(&all[last]));
                if is_member || is_field {
                    token.clone()
                } else {
                    alias.clone().into()
                }
            }
            _ => token.clone(),
        });
        renamed.collect()
    }
    match item {
        Item::Use(import) => in_import(&mut import.tree, None, name, alias),
        _ if let Ok(renamed) = syn::parse2(in_tokens(item.to_token_stream(), name, alias)) => {
            *item = renamed
        }
        _ => {}
    }
}

impl VisitMut for Taker<'_> {
    fn visit_item_mut(&mut self, _: &mut Item) {}

    fn visit_block_mut(&mut self, block: &mut Block) {
        let own = block.to_token_stream();
        if count(own.clone(), "static") == 0 {
            return;
        }
        let (first, mut clashes) = (self.items.len(), Vec::new());
        for statement in std::mem::take(&mut block.stmts) {
            let Some(item) = as_item(&statement) else {
                block.stmts.push(statement);
                continue;
            };
            for name in names(&item) {
                match name.map(|name| (name.to_string(), name)) {
                    Some((text, name)) if text != "_" && count(self.function.clone(), &text) > count(own.clone(), &text) => clashes.push(name),
                    None if self.is_nested => self.mistakes.add(&item, "`also_sync` moves this block's `static` out of it, where a glob could hide other names; import each name by itself"),
                    _ => {}
                }
            }
            self.items.push(item);
        }
        self.is_nested = true;
        visit_mut::visit_block_mut(self, block);
        for name in clashes {
            self.aliases += 1;
            let alias = format_ident!("{}_{}", name, self.aliases, span = at(name.span()));
            self.items[first..]
                .iter_mut()
                .for_each(|item| rename(item, &name, &alias));
            if count(block.to_token_stream(), &name.to_string()) > 0 {
                block.stmts.insert(0, parse_quote!(use #alias as #name;));
            }
        }
    }
}
