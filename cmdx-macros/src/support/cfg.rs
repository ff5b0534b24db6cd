//! `#[cfg]` and `#[cfg_attr]` on statements, methods, parameters and fields.
//!
//! An attribute macro cannot evaluate them. So the item is emitted twice, with the first predicate
//! taken as true and as false, and the compiler keeps one and expands it again.

use proc_macro2::TokenStream;
use quote::quote;
use syn::punctuated::Punctuated;
use syn::{Attribute, Fields, FnArg, ImplItem, Item, Meta, Signature, Token};

use super::spelling::verb;

/// The item under each value of its first predicate that matters, with the `#[cfg]` to select it.
pub fn split(item: &Item) -> Option<[(TokenStream, Item); 2]> {
    let predicate = match item {
        Item::Struct(item) => {
            let mut fields = item.fields.iter();
            fields
                .find_map(|field| first(&field.attrs, false))
                .or_else(|| of_schema(&item.attrs))
        }
        Item::Impl(item) => item.items.iter().find_map(|member| match member {
            ImplItem::Fn(method) => {
                first(&method.attrs, false).or_else(|| in_parameters(&method.sig))
            }
            ImplItem::Macro(call) if verb(call).is_some() => first(&call.attrs, true),
            _ => None,
        }),
        Item::Fn(item) => in_parameters(&item.sig),
        _ => None,
    }?;
    let text = predicate.to_string();
    Some([
        (quote!(#[cfg(#predicate)]), assume(item, &text, true)),
        (quote!(#[cfg(not(#predicate))]), assume(item, &text, false)),
    ])
}

/// A `#[cfg]`'s predicate, or a `#[cfg_attr]`'s with its attributes.
fn read(meta: &Meta) -> Option<(TokenStream, Option<Vec<Meta>>)> {
    let Meta::List(list) = meta else { return None };
    let is_cfg = list.path.is_ident("cfg");
    if !is_cfg && !list.path.is_ident("cfg_attr") {
        return None;
    }
    let mut tokens = list.tokens.clone().into_iter();
    let predicate = tokens
        .by_ref()
        .take_while(|token| token.to_string() != ",")
        .collect();
    if is_cfg {
        return Some((predicate, None));
    }
    let parser = Punctuated::<Meta, Token![,]>::parse_terminated;
    let inner = syn::parse::Parser::parse2(parser, tokens.collect()).ok()?;
    Some((predicate, Some(inner.into_iter().collect())))
}

fn matters(meta: &Meta) -> bool {
    match read(meta) {
        Some((_, Some(inner))) => inner.iter().any(matters),
        Some((_, None)) => true,
        None => ["input", "output", "serde"]
            .iter()
            .any(|name| meta.path().is_ident(name)),
    }
}

fn first(attributes: &[Attribute], all_matter: bool) -> Option<TokenStream> {
    let metas = attributes.iter().map(|attribute| &attribute.meta);
    let mut relevant = metas.filter(|meta| all_matter || matters(meta));
    relevant.find_map(|meta| Some(read(meta)?.0))
}

/// The predicate under which a struct derives `JsonSchema`, whose attributes exist only then.
fn of_schema(attributes: &[Attribute]) -> Option<TokenStream> {
    let metas = attributes.iter().map(|attribute| &attribute.meta);
    let mut derives = metas.filter(|meta| quote!(#meta).to_string().contains("JsonSchema"));
    derives
        .find_map(|meta| Some(read(meta)?.0))
        .filter(|_| cfg!(feature = "schemars"))
}

fn in_parameters(signature: &Signature) -> Option<TokenStream> {
    signature.inputs.iter().find_map(|input| match input {
        FnArg::Typed(typed) => first(&typed.attrs, false),
        FnArg::Receiver(receiver) => first(&receiver.attrs, false),
    })
}

fn keep_parameters(signature: &mut Signature, survives: impl Fn(&mut Vec<Attribute>) -> bool) {
    let all = std::mem::take(&mut signature.inputs).into_iter();
    signature.inputs.extend(all.filter_map(|mut input| {
        let attributes = match &mut input {
            FnArg::Typed(typed) => &mut typed.attrs,
            FnArg::Receiver(receiver) => &mut receiver.attrs,
        };
        survives(attributes).then_some(input)
    }));
}

fn assume(item: &Item, predicate: &str, holds: bool) -> Item {
    let mut item = item.clone();
    let survives = |attributes: &mut Vec<Attribute>| resolve(attributes, predicate, holds);
    match &mut item {
        Item::Impl(item) => item.items.retain_mut(|member| match member {
            ImplItem::Fn(method) => {
                keep_parameters(&mut method.sig, survives);
                survives(&mut method.attrs)
            }
            ImplItem::Macro(call) => survives(&mut call.attrs),
            _ => true,
        }),
        Item::Fn(item) => keep_parameters(&mut item.sig, survives),
        Item::Struct(item) => {
            survives(&mut item.attrs);
            let fields = match &mut item.fields {
                Fields::Named(fields) => &mut fields.named,
                Fields::Unnamed(fields) => &mut fields.unnamed,
                Fields::Unit => &mut Punctuated::new(),
            };
            let kept = std::mem::take(fields).into_iter();
            fields.extend(kept.filter_map(|mut field| survives(&mut field.attrs).then_some(field)));
        }
        _ => {}
    }
    item
}

/// Applies the predicate's value to the attributes. False if that removes their owner.
fn resolve(attributes: &mut Vec<Attribute>, predicate: &str, holds: bool) -> bool {
    let mut survives = true;
    for attribute in std::mem::take(attributes) {
        match read(&attribute.meta).filter(|(own, _)| own.to_string() == predicate) {
            None => attributes.push(attribute),
            Some((_, None)) => survives &= holds,
            Some((_, Some(inner))) => {
                let active = inner.into_iter().filter(|_| holds);
                attributes.extend(active.map(|meta| Attribute {
                    meta,
                    ..attribute.clone()
                }));
            }
        }
    }
    survives
}
