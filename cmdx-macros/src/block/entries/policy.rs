//! A retry, a deprecation or a subscriber.

use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;

use crate::block::calls::call_closure;
use crate::statement::{Match, Retry, Subject};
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
        let gates = self.block.gates(
            self.number,
            self.entry,
            "__error",
            &mut bounds,
            &mut self.items,
        );
        let finds = retry.on.iter().map(|Match { ty, pattern }| {
            let any = quote_spanned!(at(ty.span())=> __cause.any::<#ty>);
            match pattern {
                Some(pattern) => quote!(#any(|__found| ::core::matches!(__found, #pattern))),
                None => quote!(#any(|_| true)),
            }
        });
        let timed_out = retry.timeout.as_ref().map(|_| quote!(__timed_out ||));
        let matches = (!retry.on.is_empty()).then(|| quote!((#timed_out #(#finds)||*)));
        let conditions = matches.iter().chain(gates.iter().map(|(_, gate)| gate));
        let settings = retry.settings.iter().map(|(name, value)| {
            let name = format_ident!("{name}", span = at(value.span()));
            quote!(.#name(#value))
        });
        let duration = quote!(__cmdx::Option<__cmdx::Duration>);
        let retry_after = retry.retry_after.as_ref().map(|reader| {
            bounds.has_user_code = true;
            let delay = self.block.call_reader(reader, &duration, "__error");
            quote!(.retry_after(#delay))
        });
        let (task, context) = (&self.task, &self.context);
        // Before an attempt there is no error, so only the gates that take none can be asked.
        let limit = retry.timeout.as_ref().map(|limit| {
            let gates = gates
                .iter()
                .filter(|(reads_error, _)| !reads_error)
                .map(|(_, gate)| gate);
            quote! {
                #[inline]
                fn attempt_limit(__task: &#task, __cx: &#context) -> #duration {
                    (true #(&& #gates)*).then(|| #limit)
                }
            }
        });
        let body = quote! {
            fn retry(__task: &#task, __cx: &#context, __cause: &__cmdx::Cause, __timed_out: __cmdx::bool) -> __cmdx::Option<__cmdx::Retry> {
                let __error: &__cmdx::DynError = &**__cause;
                (true #(&& #conditions)*).then(|| __cmdx::Retry::DEFAULT #(#settings)* #retry_after)
            }
            #limit
        };
        self.implement("Policy", None, false, bounds, body);
    }
}
