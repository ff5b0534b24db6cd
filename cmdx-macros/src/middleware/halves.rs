//! `before` and `after`: their signatures' checks, and the trait impls that forward to them.

use proc_macro2::{Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};
use syn::{
    FnArg, GenericParam, Generics, ImplItem, ItemImpl, ReturnType, Signature, Type, parse_quote,
};

use super::form::{describe_task, parameter_types};
use crate::body::signature::{call, find, mutability, result_span};
use crate::support::mistakes::Mistakes;
use crate::support::site::{Site, allow_dictated_signature, at};

const BEFORE: &str = "fn before<T: Task>(&self, task: &mut T, cx: &mut RunContext) -> Flow<State>";
const AFTER: &str = "fn after<T: Task>(&self, state: State, task: &mut T, cx: &mut RunContext, result: Flow<Status>) -> Flow";

/// One or both halves of a middleware.
pub struct Halves {
    before: Option<Signature>,
    after: Option<Signature>,
}

impl Halves {
    /// The impl's halves, if it has any, and neither `call` nor `call_async`.
    pub fn find(item: &mut ItemImpl) -> Option<Self> {
        let [before, after, call, call_async] =
            ["before", "after", "call", "call_async"].map(|name| find(item, name).cloned());
        if call.or(call_async).is_some() || before.is_none() && after.is_none() {
            return None;
        }
        for member in &mut item.items {
            if let ImplItem::Fn(method) = member
                && (method.sig.ident == "before" || method.sig.ident == "after")
            {
                method.attrs.push(allow_dictated_signature());
                super::hint_inline(method);
            }
        }
        Some(Self { before, after })
    }

    /// Reports the first way in which each signature does not fit.
    pub fn check(&self, mistakes: &mut Mistakes) {
        for (half, usage, parameters) in
            [(&self.before, BEFORE, 2..=2), (&self.after, AFTER, 3..=4)]
        {
            if let Some((tokens, problem)) =
                half.as_ref().and_then(|half| problem(half, parameters))
            {
                mistakes.add(tokens, format!("{problem}; write `{usage}`"));
            }
        }
    }

    /// Emits the impls for sync and for async tasks.
    pub fn implement(&self, site: &Site, item: &ItemImpl) -> TokenStream {
        let (krate, ty) = (&site.krate, &item.self_ty);
        let (task, generics) = self.generics(item);
        let captured = generics.params.iter().map(|param| match param {
            GenericParam::Lifetime(param) => param.lifetime.to_token_stream(),
            GenericParam::Type(param) => param.ident.to_token_stream(),
            GenericParam::Const(param) => param.ident.to_token_stream(),
        });
        let mut captured: Vec<_> = captured.collect();
        captured.sort_by_key(|name| !name.to_string().starts_with('\''));
        let common = quote!(__task: &mut #task, __cx: &mut #krate::RunContext);
        let (parameters, _, clause) = generics.split_for_impl();
        let bounds = clause.iter().flat_map(|clause| &clause.predicates);
        let body = self.body();
        let output = quote_spanned!(self.state_span()=> #krate::Flow<impl __cmdx::After<Self, #task> + __cmdx::Send + use<'__self, #(#captured),*>>);
        // The async impl has the same `before`, so the compiler reports its mistakes only once.
        let before = quote!(#[inline] fn before<'__self>(&'__self self, #common) -> #output { let __self = self; #body });
        quote! {
            #[doc(hidden)]
            #[allow(refining_impl_trait)]
            impl #parameters __cmdx::Middleware<#task> for #ty #clause {
                #[inline]
                fn call(&self, #common, __next: impl #krate::Next<#task>) -> #krate::Flow {
                    __cmdx::call_halves(self, __task, __cx, __next)
                }
                #before
            }
            #[doc(hidden)]
            impl #parameters __cmdx::AsyncMiddleware<#task> for #ty
            where #(#bounds,)* for<'__lazy> #task: __cmdx::Send, for<'__lazy> Self: __cmdx::Sync
            {
                #[inline]
                fn call(&self, #common, __next: impl #krate::AsyncNext<#task>)
                    -> impl __cmdx::Future<Output = #krate::Flow> + __cmdx::Send
                {
                    __cmdx::call_halves_async(self, __task, __cx, __next)
                }
                #before
            }
        }
    }

    /// The task's type, and the impl's generics with what both halves ask of that task.
    fn generics(&self, item: &ItemImpl) -> (Type, Generics) {
        let mut all = item.generics.clone();
        let mut described: Vec<_> = [(&self.before, 2), (&self.after, 3)]
            .into_iter()
            .filter_map(|(half, from_end)| {
                let types: Vec<_> = parameter_types(half.as_ref()?).collect();
                let task = types.iter().rev().nth(from_end - 1).copied();
                Some(describe_task(half.as_ref()?, task, None))
            })
            .collect();
        // A half that names its task decides the type for one that takes any.
        described.sort_by_key(|(task, generics)| own_parameter(task, generics).is_some());
        let mut described = described.into_iter();
        let (task, generics) = described
            .next()
            .unwrap_or_else(|| (parse_quote!(()), Generics::default()));
        all.params.extend(generics.params);
        let mut bounds: Vec<_> = generics
            .where_clause
            .into_iter()
            .flat_map(|clause| clause.predicates)
            .collect();
        if let Some((other, generics)) = described.next()
            && let Some(parameter) = own_parameter(&other, &generics)
        {
            let (name, asked) = (&parameter.ident, &parameter.bounds);
            let clauses = generics
                .where_clause
                .iter()
                .flat_map(|clause| &clause.predicates);
            let clauses = clauses
                .map(ToTokens::to_token_stream)
                .chain([quote!(#name: #asked)]);
            bounds.extend(
                clauses.filter_map(|clause| syn::parse2(substitute(clause, name, &task)).ok()),
            );
        }
        all.make_where_clause().predicates.extend(bounds);
        (task, all)
    }

    /// Errors about the state share this span, so that the compiler merges them.
    fn state_span(&self) -> Span {
        self.before
            .as_ref()
            .map_or_else(Span::call_site, |before| at(result_span(before)))
    }

    /// Runs `before`, and gives a closure that runs `after`.
    fn body(&self) -> TokenStream {
        let state = match &self.before {
            Some(before) => {
                let call = call(quote!(Self::before), before, &["__self", "__task", "__cx"]);
                quote_spanned!(self.state_span()=> __cmdx::state(#call)?)
            }
            None => quote!(__cmdx::state(__cmdx::Ok(()))?),
        };
        let after = match &self.after {
            Some(after) if after.inputs.len() == 5 => call(
                quote!(Self::after),
                after,
                &["__self", "__state", "__task", "__cx", "__result"],
            ),
            Some(after) => call(
                quote!(Self::after),
                after,
                &["__self", "__task", "__cx", "__result"],
            ),
            None => quote!(__result.map(|_| ())),
        };
        quote_spanned! {self.state_span()=>
            let __kept = #state;
            __cmdx::Ok(__cmdx::after(move |__self: &Self, __task, __cx, __result| {
                let __state = __cmdx::Kept::into_state(__kept);
                #after
            }))
        }
    }
}

/// The function's type parameter that the task is, if it is one.
fn own_parameter<'a>(task: &Type, generics: &'a Generics) -> Option<&'a syn::TypeParam> {
    let name = task.to_token_stream().to_string();
    generics
        .type_params()
        .find(|parameter| parameter.ident == name)
}

fn substitute(tokens: TokenStream, name: &syn::Ident, task: &Type) -> TokenStream {
    let replace = |token| match token {
        TokenTree::Ident(ident) if ident == *name => task.to_token_stream(),
        TokenTree::Group(group) => {
            Group::new(group.delimiter(), substitute(group.stream(), name, task))
                .into_token_stream()
        }
        other => other.into(),
    };
    tokens.into_iter().map(replace).collect()
}

fn problem(
    half: &Signature,
    parameters: std::ops::RangeInclusive<usize>,
) -> Option<(TokenStream, &'static str)> {
    let blame = |tokens: &dyn ToTokens, problem| Some((tokens.to_token_stream(), problem));
    if let Some(keyword) = &half.asyncness {
        return blame(
            keyword,
            "a half cannot be async, and a layer that awaits is an `async fn call_async`",
        );
    }
    match half.inputs.first() {
        Some(receiver @ FnArg::Receiver(_)) if mutability(receiver) != Some(false) => {
            return blame(
                receiver,
                "runs share one instance, so this takes `&self`: keep state in an atomic or a `Mutex`",
            );
        }
        Some(FnArg::Receiver(_)) => {}
        _ => return blame(&half.ident, "this needs `&self`"),
    }
    if !parameters.contains(&(half.inputs.len() - 1)) {
        return blame(&half.ident, "these are not the parameters of this half");
    }
    let mut borrowed = half
        .inputs
        .iter()
        .rev()
        .skip(usize::from(half.ident == "after"))
        .take(2);
    if let Some(input) = borrowed.find(|input| mutability(input).is_none()) {
        return blame(input, "a half only borrows the task and the context");
    }
    matches!(half.output, ReturnType::Default)
        .then(|| (half.ident.to_token_stream(), "a half returns `Flow`"))
}
