//! A retry, a deprecation or a subscriber.

use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;

use crate::block::gates::call_closure;
use crate::statement::{Retry, Subject};
use crate::support::site::at;

use super::Emitter;

impl Emitter<'_> {
    pub(super) fn policy(&mut self) {
        let krate = &self.block.site.krate;
        let notify = |code| quote!(fn notify(__event: &#krate::Event<'_>) { #code; });
        let body = match &self.entry.subject {
            Subject::Deprecation { forbids } => quote!(const FORBIDS: __cmdx::bool = #forbids;),
            Subject::Closure(closure) => notify(call_closure(
                closure,
                &[("__event", quote!(&#krate::Event<'_>))],
                &quote!(()),
            )),
            Subject::Method(path) => notify(quote_spanned!(at(path.span())=> #path(__event))),
            Subject::Object(object) => {
                let value = self.access("subscriber", object).value;
                notify(quote!(#krate::Subscriber::on_event(#value, __event)))
            }
            Subject::Retry(_) => return,
        };
        self.implement("Policy", None, false, self.bounds.clone(), body);
    }

    pub(super) fn retry(&mut self, retry: &Retry) {
        let mut bounds = self.bounds.clone();
        let gates = self.block.condition(
            self.number,
            self.entry,
            "__error",
            &mut bounds,
            &mut self.items,
        );
        let finds = retry
            .on
            .iter()
            .map(|ty| quote_spanned!(at(ty.span())=> __cause.find::<#ty>().is_some()));
        let matches = (!retry.on.is_empty()).then(|| quote!((#(#finds)||*)));
        let conditions = matches.into_iter().chain(gates);
        let settings = retry.settings.iter().map(|(name, value)| {
            let name = format_ident!("{name}", span = at(value.span()));
            quote!(.#name(#value))
        });
        let (task, context) = (&self.task, &self.context);
        let body = quote! {
            fn retry(__task: &#task, __cx: &#context, __cause: &__cmdx::Cause) -> __cmdx::Option<__cmdx::Retry> {
                let __error: &__cmdx::DynError = &**__cause;
                (true #(&& #conditions)*).then(|| __cmdx::Retry::DEFAULT #(#settings)*)
            }
        };
        self.implement("Policy", None, false, bounds, body);
    }
}
