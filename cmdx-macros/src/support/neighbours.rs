//! What else stands in an item's source file.
//!
//! An attribute sees only its own item, and asking the compiler about the rest would break
//! programs that build. So two mistakes are found by reading the file. It may be stale or
//! hold a namesake, so it only ever informs a warning.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs;
use std::rc::Rc;

use proc_macro2::Span;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, FnArg, ImplItem, Item, ReturnType, Signature, Type};

use super::spelling::{last_name, mentions, type_name, ungroup_type};

/// The facts of one file, as text: tokens do not outlive their expansion.
#[derive(Default)]
pub struct Neighbours {
    /// Functions that take `next`, and have no attribute that could make them a type.
    plain_layers: Vec<String>,
    /// The names of types, as often as they are declared.
    types: Vec<String>,
    imports: Vec<String>,
    strays: Vec<Stray>,
}

/// The last file that was read. A macro is built with no optimization, so a search of its text for
/// each task would take as long as all the rest.
#[derive(Default)]
struct File {
    source: String,
    declares: HashMap<String, bool>,
    facts: Option<Rc<Neighbours>>,
}

impl File {
    fn facts_about(&mut self, function: &str) -> Option<Rc<Neighbours>> {
        let search = || self.source.contains(&format!("fn {function}"));
        let is_declared = *self.declares.entry(function.into()).or_insert_with(search);
        let read = || Rc::new(Neighbours::read(&self.source));
        is_declared.then(|| Rc::clone(self.facts.get_or_insert_with(read)))
    }
}

/// A `validate` or `rollback` in a plain impl.
struct Stray {
    owner: String,
    name: String,
    fits: bool,
}

impl Neighbours {
    /// The facts of the file that holds `span`, if it declares a function of this name.
    pub fn of(span: Span, function: &str) -> Option<Rc<Self>> {
        thread_local!(static LAST: RefCell<File> = RefCell::default());
        let path = span
            .local_file()
            .filter(|path| path.extension().is_some_and(|kind| kind == "rs"))?;
        let source = fs::read_to_string(path).ok()?;
        LAST.with_borrow_mut(|last| {
            if last.source != source {
                *last = File {
                    source,
                    ..File::default()
                };
            }
            last.facts_about(function)
        })
    }

    fn read(source: &str) -> Self {
        let mut facts = Self::default();
        if let Ok(mut file) = syn::parse_file(source) {
            facts.visit_file_mut(&mut file);
        }
        facts
    }

    /// Whether the name is a function with a layer's shape, and nothing else.
    pub fn is_plain_layer(&self, name: &str) -> bool {
        let mut others = self.types.iter().chain(&self.imports);
        self.plain_layers.iter().any(|own| own == name) && others.all(|own| own != name)
    }

    /// Whether the task has a method of this name, with the right signature, in another impl.
    pub fn has_stray(&self, task: &str, name: &str) -> bool {
        let namesakes = self.types.iter().filter(|own| *own == task).count();
        namesakes <= 1
            && self
                .strays
                .iter()
                .any(|stray| stray.owner == task && stray.name == name && stray.fits)
    }
}

impl VisitMut for Neighbours {
    fn visit_item_mut(&mut self, item: &mut Item) {
        match &*item {
            Item::Fn(function) if !is_plain(&function.attrs) => {
                self.types.push(function.sig.ident.to_string())
            }
            Item::Fn(function) if takes_next(&function.sig) => {
                self.plain_layers.push(function.sig.ident.to_string())
            }
            Item::Struct(syn::ItemStruct { ident, .. })
            | Item::Enum(syn::ItemEnum { ident, .. })
            | Item::Type(syn::ItemType { ident, .. }) => self.types.push(ident.to_string()),
            Item::Impl(block) if block.trait_.is_none() && is_plain(&block.attrs) => {
                self.strays.extend(block.items.iter().filter_map(|member| {
                    let ImplItem::Fn(method) = member else {
                        return None;
                    };
                    let (owner, name) = (type_name(&block.self_ty), method.sig.ident.to_string());
                    fits(&method.sig).map(|fits| Stray { owner, name, fits })
                }));
            }
            _ => {}
        }
        visit_mut::visit_item_mut(self, item);
    }

    fn visit_use_rename_mut(&mut self, import: &mut syn::UseRename) {
        self.imports.push(import.rename.to_string());
    }

    fn visit_use_name_mut(&mut self, import: &mut syn::UseName) {
        self.imports.push(import.ident.to_string());
    }
}

/// Whether none of the attributes could be one of ours under another name.
fn is_plain(attributes: &[Attribute]) -> bool {
    let known = [
        "allow",
        "deny",
        "doc",
        "expect",
        "inline",
        "instrument",
        "warn",
    ];
    attributes
        .iter()
        .all(|attribute| known.contains(&&*last_name(attribute.path())))
}

fn takes_next(signature: &Signature) -> bool {
    !mentions(signature, &["Next".to_owned(), "AsyncNext".to_owned()]).is_empty()
}

/// Whether the method has the signature of a task's `validate` or `rollback`; `None` if it has
/// neither name.
fn fits(signature: &Signature) -> Option<bool> {
    let borrows = |name: &str| {
        signature.inputs.iter().skip(1).all(|input| match input {
            FnArg::Typed(typed) if let Type::Reference(reference) = ungroup_type(&typed.ty) => {
                type_name(&reference.elem) == name
            }
            _ => false,
        })
    };
    let fits = match &signature.output {
        _ if signature.ident == "validate" => signature.inputs.len() == 2 && borrows("Errors"),
        _ if signature.ident != "rollback" => return None,
        ReturnType::Type(_, ty) => type_name(ty) == "Flow" && borrows("RunContext"),
        ReturnType::Default => borrows("RunContext"),
    };
    Some(fits && signature.receiver().is_some())
}
