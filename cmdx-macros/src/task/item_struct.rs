//! `#[task]` on the struct: the checks on its fields, and their serialization.

use proc_macro2::{Ident, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Generics, ItemStruct};

use crate::inputs::fields::{self, Field};
use crate::inputs::{checks, schema, serde, transform};
use crate::support::mistakes::Mistakes;
use crate::support::site::{Site, at};

/// Expands `#[task]` on a struct.
pub fn expand(site: &Site, mut item: ItemStruct, mistakes: &mut Mistakes) -> TokenStream {
    let name = item.ident.clone();
    let misplaced =
        |option: &str| format!("`{option}` belongs on the impl: `#[task({option} …)] impl {name}`");
    if let Some(parent) = &site.arguments.extends {
        mistakes.add(&**parent, misplaced("extends ="));
    } else if site.arguments.without_global.is_present() {
        let flag = Ident::new("without_global", site.arguments.without_global.span());
        mistakes.add(flag, misplaced("without_global"));
    }
    let fields = fields::read(&mut item, mistakes);
    let described = schema::describe(site, &mut item, &fields);
    let from_serde = FromSerde {
        names: serde::names(&item, &fields),
        left_out: serde::left_out(&item, &fields, serde::is_never_restored),
        described,
    };
    let impls = implement(site, &name, &item.generics, &fields, from_serde);
    quote!(#item #impls)
}

/// What the struct's derives and their attributes add to its impls.
#[derive(Default)]
pub struct FromSerde {
    names: Option<TokenStream>,
    left_out: Option<TokenStream>,
    described: TokenStream,
}

/// The impls of `Fields` and `Stored`.
pub fn implement(
    site: &Site,
    name: &Ident,
    generics: &Generics,
    fields: &[Field],
    FromSerde {
        names,
        left_out,
        described,
    }: FromSerde,
) -> TokenStream {
    let krate = &site.krate;
    let (parameters, arguments, clause) = generics.split_for_impl();
    let method = |name: TokenStream, checks: TokenStream| {
        (!checks.is_empty()).then(|| {
            quote! {
                #[inline]
                fn #name(&self, __errors: &mut #krate::Errors) {
                    use __cmdx::field_probe_traits::*;
                    let __place = &__cmdx::Place::Root;
                    #checks
                }
            }
        })
    };
    let inputs = method(quote!(check_inputs), checks::of_fields(fields));
    let outputs = fields.iter().filter(|field| field.is_output);
    let clears = outputs
        .clone()
        .map(|Field { member, ty, .. }| quote!(<#ty as __cmdx::Output>::clear(&mut self.#member);));
    let clears = TokenStream::from_iter(clears);
    let clear =
        (!clears.is_empty()).then(|| quote!(#[inline] fn clear_outputs(&mut self) { #clears }));
    let outputs = method(quote!(check_outputs), outputs.map(output_check).collect());
    let checked = if generics.params.is_empty() {
        quote!(#name)
    } else {
        quote!(())
    };
    let may_change = fields
        .iter()
        .any(|field| field.may_hold_others() || field.check("transform").is_some());
    let transforms = may_change.then(|| transform::methods(fields));
    let left_out = left_out.map(|name| {
        quote! {
            fn left_out(&self) -> __cmdx::Option<&'static __cmdx::str> {
                use __cmdx::field_probe_traits::*;
                #name
            }
        }
    });
    let stored = stored(name, generics, fields);
    site.scope(quote! {
        #[doc(hidden)]
        impl #parameters __cmdx::Fields for #name #arguments #clause {
            type Impl = #checked;
            #names
            #left_out
            #inputs
            #outputs
            #clear
            #transforms
        }
        #stored
        #described
    })
}

fn output_check(
    Field {
        member, name, ty, ..
    }: &Field,
) -> TokenStream {
    quote!(__cmdx::Field::new(__place, #name, __errors).output(<#ty as __cmdx::Output>::is_set(&self.#member));)
}

/// Emits the impl of `Stored`. Its bounds are under `for`, so that a task whose fields do not
/// serialize just lacks the impl.
fn stored(name: &Ident, own: &Generics, fields: &[Field]) -> TokenStream {
    let (mut bounds, mut puts, mut saves, mut loads, mut sets) =
        (vec![], vec![], vec![], vec![], vec![]);
    let (mut outputs, mut generics) = (Vec::new(), own.clone());
    for (
        index,
        Field {
            member,
            name,
            ty,
            is_output,
            skip,
            ..
        },
    ) in fields.iter().enumerate()
    {
        if *is_output {
            let local = format_ident!("__output{index}");
            // A type parameter keeps the compiler from checking the output's lifetimes against
            // serde's here.
            let inside = format_ident!("__Output{index}");
            bounds.push(quote_spanned!(at(ty.span())=> for<'__lazy> #ty: __cmdx::OutputField<#index, Value = #inside>, #inside: __cmdx::Saved));
            saves.push(
                quote!(__cmdx::save_output::<#index, _>(&self.#member, #name, __saved, <__cmdx::Equality<#ty>>::OF_FIELD)?;),
            );
            loads.push(quote!(let #local = __cmdx::Saved::load(#name, __saved)?;));
            sets.push(quote!(self.#member = __cmdx::OutputField::<#index>::new(#local);));
            generics.params.push(syn::parse_quote!(#inside));
            outputs.push(name);
        } else if skip.is_none() {
            bounds.push(quote_spanned!(at(ty.span())=> for<'__lazy> #ty: __cmdx::Input<#index>));
            let (left_out, is_secret) = (
                serde::left_out_inside(member),
                fields[index].check("secret").is_some(),
            );
            puts.push(quote! {
                __cmdx::require_whole::<__Map>(#left_out)?;
                __cmdx::Input::<#index>::put(&self.#member, #name, __map, __hides_secrets && #is_secret)?;
            });
        }
    }
    let count = puts.len();
    let inputs = (count > 0).then(|| {
        quote! {
            fn __inputs<__Map: __cmdx::SerializeMap>(&self, __map: &mut __Map, __hides_secrets: __cmdx::bool) -> __cmdx::Result<(), __Map::Error> {
                                use __cmdx::field_probe_traits::*;
                #(#puts)*
                __cmdx::Ok(())
            }
        }
    });
    let outputs = (!outputs.is_empty()).then(|| {
        quote! {
            const OUTPUTS: &'static [&'static __cmdx::str] = &[#(#outputs),*];

            fn __save(&self, __saved: &mut __cmdx::Outputs) -> __cmdx::Result<(), __cmdx::JsonError> {
                                use __cmdx::NoEquality as _;
                #(#saves)*
                __cmdx::Ok(())
            }

            fn __restore(&mut self, __saved: &mut __cmdx::Outputs) -> __cmdx::Result<(), __cmdx::JsonError> {
                #(#loads)*
                #(#sets)*
                __cmdx::Ok(())
            }
        }
    });
    let ((parameters, ..), (_, arguments, clause)) =
        (generics.split_for_impl(), own.split_for_impl());
    let clauses = clause.iter().flat_map(|clause| &clause.predicates);
    quote! {
        #[doc(hidden)]
        impl #parameters __cmdx::Stored for #name #arguments where #(#clauses,)* #(#bounds),* {
            const INPUTS: __cmdx::usize = #count;
            #inputs
            #outputs
        }
    }
}
