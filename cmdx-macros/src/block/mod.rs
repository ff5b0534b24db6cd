//! An impl under `#[task]` or `#[stack]`: its statements, read and then emitted as data
//! ([`declaration`]), as types ([`edits`]) and as code ([`entries`]).

mod bounds;
mod calls;
mod declaration;
mod edits;
mod entries;
mod gates;
mod global;
pub mod identity;
mod methods;
mod names;
mod objects;

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, ImplItem, ItemImpl, Path};

use crate::body::{fuse, run_twice};
use crate::statement::{self, Action, Change, Subject, Table};
use crate::support::asyncness::Asyncness;
use crate::support::editor;
use crate::support::lints::lint_levels;
use crate::support::mistakes::Mistakes;
use crate::support::site::{Site, allow_dictated_signature, at};
use crate::support::spelling::{mentions, parameter_names, type_name, verb};

/// What a block declares.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Task(Asyncness),
    /// Its entries serve sync and async tasks.
    Stack,
}

/// An annotated impl, with its statements taken out.
pub struct Block<'a> {
    pub site: &'a Site,
    pub item: ItemImpl,
    pub role: Role,
    pub name: String,
    /// `Self` and the impl's generic parameters, which no constant or static can mention.
    generic: Vec<String>,
    changes: Vec<Change>,
    /// The paths that the statements were called by.
    macros: Vec<Path>,
    /// The types in statements that were refused, whose imports are not to be called unused.
    refused: Vec<Ident>,
    /// The code in those statements, which only an editor gets, so that it can complete it.
    unfinished: Vec<Expr>,
}

impl<'a> Block<'a> {
    /// Takes the statements out of the impl and checks them.
    pub fn read(site: &'a Site, mut item: ItemImpl, role: Role, mistakes: &mut Mistakes) -> Self {
        let mut generic = parameter_names(&item.generics);
        generic.push("Self".to_owned());
        let (mut statements, mut macros) = (Vec::new(), Vec::<Path>::new());
        item.items.retain(|member| {
            let ImplItem::Macro(call) = member else {
                return true;
            };
            let Some(verb) = verb(call) else {
                return true;
            };
            let mut changes = statement::read(verb, &call.mac, &generic, mistakes);
            for change in &mut changes {
                if let Action::Add(entry) = &mut change.action
                    && let Subject::Closure(closure) = &mut entry.subject
                    && change.kind.wraps()
                {
                    run_twice::check_closure(closure, mistakes);
                }
                change.lints = lint_levels(&call.attrs).collect();
            }
            statements.push((changes, call.mac.tokens.clone()));
            let spelling = call.mac.path.to_token_stream().to_string();
            if !macros
                .iter()
                .any(|path| path.to_token_stream().to_string() == spelling)
            {
                macros.push(call.mac.path.clone());
            }
            false
        });
        let name = type_name(&item.self_ty);
        let mut block = Self {
            site,
            item,
            role,
            name,
            generic,
            changes: Vec::new(),
            macros,
            refused: Vec::new(),
            unfinished: Vec::new(),
        };
        for (changes, tokens) in statements {
            let before = mistakes.count();
            changes
                .iter()
                .for_each(|change| block.check_functions(change, mistakes));
            if mistakes.count() == before && !changes.is_empty() {
                block.changes.extend(changes);
            } else {
                if editor::is_expanding() {
                    block
                        .unfinished
                        .extend(statement::expressions(tokens.clone()));
                }
                let names = statement::leading_names(tokens).into_iter();
                let names: Vec<_> = names.filter(|name| !block.is_generic(name)).collect();
                block.refused.extend(names);
            }
        }
        block.prepare_methods(mistakes);
        block
    }

    fn prepare_methods(&mut self, mistakes: &mut Mistakes) {
        let dictated = self.methods_that_cmdx_calls();
        for member in &mut self.item.items {
            if let ImplItem::Fn(method) = member
                && dictated.contains(&method.sig.ident)
            {
                method.attrs.push(allow_dictated_signature());
                if fuse::takes_next(&method.sig) {
                    run_twice::check(&method.sig, &mut method.block, mistakes);
                }
                fuse::function(self.site, &method.sig, &mut method.block);
            }
        }
    }

    /// The user's impl, then everything that tasks and stacks share, then `own`.
    ///
    /// The user's code comes before any text that is made from it, such as a gate's. To complete a name, an
    /// editor expands the item with a longer name there too, and expects to find it at the same place.
    ///
    /// `own` may name `__DECLARATION`, `__Crate`, `__Edits` and `__Admitted`.
    pub fn emit(&self, parent: &TokenStream, own: &TokenStream) -> TokenStream {
        let (item, macros) = (&self.item, &self.macros);
        let (refused, unfinished) = (&self.refused, &self.unfinished);
        let imports = (!macros.is_empty()).then(|| {
            quote! {
                const _: () = {
                    use __cmdx::statements::*;
                    #(#macros!(__used);)*
                    #(let _ = #unfinished;)*
                    #(use #refused as _;)*
                };
            }
        });
        let declaration = self.declaration(parent);
        let (edits, entries, admitted) = (self.edits(), self.entries(), self.admitted());
        let (this_crate, known_types) = (self.crate_alias(), self.known_types());
        let declared = self.implement(quote!(__cmdx::Declared));
        let generated = self.site.scope(quote! {
            use __cmdx::NoGlobal as _;
            #this_crate
            #declared {
                const DECLARATION: &'static __cmdx::Declaration = &__DECLARATION;
            }
            #entries
            #admitted
            #edits
            #own
            #declaration
            #imports
            #known_types
        });
        quote!(#item #generated)
    }

    /// An alias that is `T` unless the block as a whole is a mistake, and then silences its uses.
    fn admitted(&self) -> TokenStream {
        let arguments = &self.site.arguments;
        let may_lose_global =
            !arguments.without_global.is_present() && !arguments.global.is_present();
        let keep_global = arguments.extends.as_ref().filter(|_| may_lose_global).map(|parent| {
            let own = self.crate_key();
quote_spanned!(parent.span()=> __Crate::<_>::THIS.keep_global(&__DECLARATION, #own);)
        });
        let within_limit =
            quote_spanned!(self.item.self_ty.span()=> __cmdx::within_limit(&__DECLARATION));
        let (ty, span) = (&self.item.self_ty, self.item.self_ty.span());
        let checks_send = self.role == Role::Task(Asyncness::Async) && self.is_concrete();
        let sendable = checks_send.then(|| quote_spanned!(span=> __cmdx::async_task::<#ty>();));
        let alias = checks_send.then(|| {
            quote!(
                #[cfg(doc)]
                type __Sendable<T> = T;
                #[cfg(not(doc))]
                type __Sendable<T> = __Admitted<T>;
            )
        });
        let placement = (self.role != Role::Stack).then(|| self.placement());
        quote!(type __Admitted<T> = __cmdx::Checked<{ #sendable #keep_global #within_limit }, T>; #alias #placement)
    }

    /// A constant that refuses a misplaced layer, on the change that put it there or else on the task.
    fn placement(&self) -> TokenStream {
        let layers = self.changes.iter().enumerate().filter(|(_, change)| {
            change.kind.table() == Table::Layers && (change.entry().is_some() || !change.removes())
        });
        let own = layers.map(|(number, change)| (change.span, quote!(__cmdx::Some(#number))));
        let places = own.chain([(self.item.self_ty.span(), quote!(__cmdx::None))]);
        let blames = places
            .map(|(span, change)| quote_spanned!(at(span)=> __misplaced.cmdx_blame(#change);));
        quote!(const _: () = { let __misplaced = __cmdx::Misplaced::find(&__DECLARATION); #(#blames)* };)
    }

    /// The head of a hidden impl of `trait_path` for the block's type.
    pub fn implement(&self, trait_path: TokenStream) -> TokenStream {
        let head = self.head(at(self.item.self_ty.span()), trait_path, &[], &[]);
        quote!(#[doc(hidden)] #head)
    }

    /// The head of an impl for the block's type, with more parameters and bounds.
    pub fn head(
        &self,
        span: Span,
        trait_path: TokenStream,
        parameters: &[TokenStream],
        bounds: &[TokenStream],
    ) -> TokenStream {
        let (own, ty) = (self.item.generics.params.iter(), &self.item.self_ty);
        let clauses = self
            .item
            .generics
            .where_clause
            .iter()
            .flat_map(|clause| &clause.predicates);
        quote_spanned! {span=>
            impl<#(#own,)* #(#parameters),*> #trait_path for #ty where #(#clauses,)* #(#bounds),*
        }
    }

    /// The task's type, inside an entry's impl.
    fn task_type(&self) -> TokenStream {
        match self.role {
            Role::Task(_) => quote!(Self),
            Role::Stack => quote!(TheTask),
        }
    }

    fn has_lifetime(&self) -> bool {
        self.item
            .self_ty
            .to_token_stream()
            .to_string()
            .contains('\'')
    }

    /// Whether the type can be named outside the impl.
    pub fn is_concrete(&self) -> bool {
        self.item.generics.params.is_empty() && !self.has_lifetime()
    }

    /// The bound of an async task's impls. It spares a generic task `T: Send`, and any other task
    /// all errors but that of [`admitted`](Self::admitted). With a lifetime there can be none: it
    /// makes the compiler doubt any future that holds the task.
    pub fn send_bound(&self) -> Option<TokenStream> {
        if self.is_concrete() {
            // This bound is the same for every task, so that they all share what the compiler
            // proves under it.
            return Some(quote!(__Sendable<()>: __cmdx::Send));
        }
        let is_generic = self.item.generics.type_params().next().is_some();
        (is_generic && !self.has_lifetime()).then(|| quote!(Self: __cmdx::Send))
    }

    fn is_generic(&self, tokens: impl ToTokens) -> bool {
        !mentions(tokens, &self.generic).is_empty()
    }
}
