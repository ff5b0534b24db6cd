//! A `validate` or `rollback` that is not among the impl's own tokens: one that a macro writes
//! there is called, and one in another impl is warned of.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ImplItem;
use syn::spanned::Spanned;

use crate::block::Block;
use crate::body::signature::find;
use crate::support::asyncness::Asyncness;
use crate::support::neighbours::Neighbours;
use crate::support::site::at;

/// The generated code for one `validate` or `rollback` that may exist.
#[derive(Default)]
pub struct Unseen {
    /// Items to put beside the task's impls.
    pub items: TokenStream,
    /// An expression that calls the method, if it may exist.
    pub call: Option<TokenStream>,
    /// A constant expression that says whether the method exists and has a signature that fits.
    pub fits: Option<TokenStream>,
}

/// Looks for the method of this name, unless the impl shows one.
pub fn look_for(block: &Block<'_>, name: &str, asyncness: Asyncness) -> Unseen {
    let (item, span) = (&block.item, at(block.item.self_ty.span()));
    if find(item, name).is_some() {
        return Unseen::default();
    }
    // The compiler cannot say which impl holds a method, so with a macro here one in any impl is called.
    if item
        .items
        .iter()
        .any(|member| matches!(member, ImplItem::Macro(_)))
    {
        return probe(block, name, asyncness);
    }
    let is_stray = Neighbours::of(item.self_ty.span(), name)
        .is_some_and(|file| file.has_stray(&block.name, name));
    let warn = format_ident!("{}", name.to_uppercase(), span = span);
    let warning = is_stray.then(
        || quote_spanned!(span=> const _: () = { use __cmdx::warning_traits::*; <()>::#warn };),
    );
    Unseen {
        items: quote!(#warning),
        ..Unseen::default()
    }
}

fn probe(block: &Block<'_>, name: &str, asyncness: Asyncness) -> Unseen {
    let (ty, span, krate) = (
        &block.item.self_ty,
        at(block.item.self_ty.span()),
        &block.site.krate,
    );
    let task = if block.is_concrete() {
        quote!(Task)
    } else {
        quote!(Self)
    };
    let ask = |question: &str, arguments: TokenStream| {
        let (member, question) = (
            format_ident!("{name}"),
            format_ident!("{question}", span = span),
        );
        let found = quote!(__cmdx::Found(__cmdx::PhantomData::<#task>, #task::#member));
        quote_spanned!(span=> { use __cmdx::method_probe_traits::*; (&&&&#found).#question(#arguments) })
    };
    let context = quote!(#krate::RunContext);
    let (arguments, signature, question) = match (name, asyncness) {
        ("validate", _) => (
            quote!(__task, __errors),
            quote!((__task: &Task, __errors: &mut #krate::Errors)),
            "validate_with",
        ),
        (_, Asyncness::Sync) => (
            quote!(__task, __cx),
            quote!((__task: &mut Task, __cx: &mut #context) -> #krate::Flow),
            "roll_back",
        ),
        (_, Asyncness::Async) => (
            quote!(__task, __cx),
            quote!(<'a>(__task: &'a mut Task, __cx: &'a mut #context) -> impl __cmdx::Future<Output: __cmdx::IntoFlow> + __cmdx::Send + use<'a>),
            "roll_back_later",
        ),
    };
    let (mut call, fits) = (
        ask(question, arguments.clone()),
        ask("fits", TokenStream::new()),
    );
    let mut fits = (name == "rollback").then(|| quote!(__cmdx::answer(&|| #fits)));
    let mut items = TokenStream::new();
    if block.is_concrete() {
        // In a module of its own, no trait that the user imports has a method of the same name.
        let module = format_ident!("__{name}");
        let constant = fits.as_mut().map(|fits| {
            let answer = std::mem::replace(fits, quote!(#module::FITS));
            quote!(pub(super) const FITS: __cmdx::bool = #answer;)
        });
        items = quote! {
            mod #module {
                use #krate::__private as __cmdx;
                pub(super) enum Key {}
                pub(super) trait Names { type Task; }
                type Task = <Key as Names>::Task;
                #constant
                #[inline]
                pub(super) fn call #signature #call
            }
            impl #module::Names for #module::Key { type Task = #ty; }
        };
        call = quote!(#module::call(#arguments));
    }
    if name == "rollback" && asyncness == Asyncness::Async {
        call = quote!(async move { __cmdx::into_flow(#call.await) });
    }
    Unseen {
        items,
        call: Some(call),
        fits,
    }
}
