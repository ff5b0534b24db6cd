//! Each entry's code, as an impl on the block's own type of a trait numbered by its change.

mod callback;
mod layer;
mod policy;

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::{Expr, ExprClosure, Stmt};

use super::bounds::{Access, Bounds};
use super::names::alias;
use super::{Block, Role};
use crate::statement::{Change, Entry, Object, Place, Source, Subject, Table};
use crate::support::asyncness::Asyncness;
use crate::support::site::at;
use crate::support::spelling::ungroup;

/// Emits one change.
struct Emitter<'a> {
    block: &'a Block<'a>,
    number: usize,
    change: &'a Change,
    entry: &'a Entry,
    /// The task's type.
    task: TokenStream,
    context: TokenStream,
    flow: TokenStream,
    bounds: Bounds,
    items: TokenStream,
}

impl Block<'_> {
    pub(super) fn entries(&self) -> TokenStream {
        let krate = &self.site.krate;
        let mut all = TokenStream::new();
        for (number, change) in self.changes.iter().enumerate() {
            let Some(entry) = change.entry() else {
                continue;
            };
            let later = &self.changes[number + 1..];
            let may_be_removed = later
                .iter()
                .any(|other| other.kind == change.kind && other.removes());
            let is_lazy = self.role == Role::Stack || may_be_removed;
            let mut emitter = Emitter {
                block: self,
                number,
                change,
                entry,
                task: self.task_type(),
                context: quote!(#krate::RunContext),
                flow: quote!(#krate::Flow),
                bounds: Bounds {
                    is_lazy,
                    has_user_code: false,
                    clauses: Vec::new(),
                },
                items: TokenStream::new(),
            };
            emitter.emit();
            all.extend(with_lints(&change.lints, emitter.items));
        }
        all
    }
}

impl Emitter<'_> {
    fn emit(&mut self) {
        if let Subject::Retry(retry) = &self.entry.subject {
            return self.retry(retry);
        }
        self.condition();
        self.bounds.has_user_code = match &self.entry.subject {
            Subject::Object(object) => matches!(object.source, Source::PerRun { .. }),
            subject => {
                !matches!(subject, Subject::Deprecation { .. }) && self.change.kind.0 != "telemetry"
            }
        };
        match self.change.kind.table() {
            Table::Layers | Table::Arounds => self.layer(),
            Table::Callbacks => self.callback(),
            Table::Policies => self.policy(),
        }
    }

    /// Emits `impl name<N, Task, asyncness> for Owner { body }`. With `needs_send` the task is async.
    fn implement(
        &mut self,
        name: &str,
        asyncness: Option<&TokenStream>,
        needs_send: bool,
        bounds: Bounds,
        body: TokenStream,
    ) {
        let (task, number, krate) = (&self.task, self.number, &self.block.site.krate);
        let (mut parameters, mut clauses) = (Vec::new(), bounds.clauses);
        if self.block.role == Role::Stack {
            let requires = self
                .block
                .site
                .arguments
                .requires
                .iter()
                .filter(|_| bounds.has_user_code);
            let requires = requires.flat_map(|requires| &requires.0);
            parameters.push(quote!(TheTask: #krate::Task #(+ #requires)*));
        }
        if asyncness.is_some_and(|asyncness| asyncness.to_string() == ANY_ASYNCNESS) {
            parameters.extend(asyncness.cloned());
        }
        match self.block.role {
            _ if !needs_send => {}
            Role::Stack => clauses.push(quote!(#task: __cmdx::Send)),
            Role::Task(_) => clauses.extend(self.block.send_bound()),
        }
        let (name, span) = (format_ident!("{name}"), at(self.change.span));
        let trait_path = quote_spanned!(span=> __cmdx::#name<#number, #task, #asyncness>);
        let head = self.block.head(span, trait_path, &parameters, &clauses);
        self.items.extend(quote!(#[doc(hidden)] #head { #body }));
    }

    fn condition(&mut self) {
        let mut bounds = self.bounds.clone();
        let condition = self.block.condition(
            self.number,
            self.entry,
            "__cx",
            &mut bounds,
            &mut self.items,
        );
        let Some(condition) = condition else { return };
        let (task, context) = (&self.task, &self.context);
        let body = quote! {
            #[inline]
            fn allows(__task: &#task, __cx: &#context) -> __cmdx::bool { #condition }
        };
        self.implement("Condition", None, false, bounds, body);
    }

    fn access(&mut self, noun: &str, object: &Object) -> Access {
        match self.entry.place {
            Place::IfMissing => self.block.neighbour(self.number, object, &mut self.items),
            _ => self
                .block
                .object(&alias(self.number, ""), noun, object, &mut self.items),
        }
    }

    fn forms(&self) -> Vec<Asyncness> {
        match self.block.role {
            Role::Task(asyncness) => vec![asyncness],
            Role::Stack => vec![Asyncness::Sync, Asyncness::Async],
        }
    }
}

/// Puts the attributes on each item. A block around them would hide the aliases among them.
fn with_lints(lints: &TokenStream, items: TokenStream) -> TokenStream {
    match (!lints.is_empty()).then(|| syn::parse2::<syn::File>(items.clone())) {
        Some(Ok(file)) => file.items.iter().map(|item| quote!(#lints #item)).collect(),
        _ => items,
    }
}

const ANY_ASYNCNESS: &str = "__Asyncness";

/// A closure's body, to become a function's. A closure cannot be generic over `next`, and the
/// future of an async one cannot be required to be `Send`.
fn closure_block(closure: &ExprClosure) -> syn::Block {
    match ungroup(&closure.body) {
        Expr::Async(body) => body.block.clone(),
        Expr::Block(body) if body.label.is_none() && body.attrs.is_empty() => body.block.clone(),
        other => syn::Block {
            brace_token: syn::token::Brace::default(),
            stmts: vec![Stmt::Expr(other.clone(), None)],
        },
    }
}
