//! Reads one argument as what its position calls for.

use quote::ToTokens;
use syn::{Expr, ExprClosure, Lit, LitStr, Type, UnOp, parse_quote};

use super::parse::{Form, Value};
use super::{Gate, GateForm, Kind, Match, Name, Object, Reader, Source, Subject};
use crate::support::mistakes::Mistakes;
use crate::support::spelling::{
    Case, has_wildcard, head_type, last_case, mentions, owner, source_text, type_arguments, ungroup,
};

/// Reads arguments, and reports those that do not fit.
pub struct Values<'a> {
    pub kind: Kind,
    /// `Self` and the impl's generic parameters.
    pub generic: &'a [String],
    pub mistakes: &'a mut Mistakes,
}

impl Values<'_> {
    /// Reports a value, unless it already has been.
    pub fn refuse<T>(&mut self, value: &Value, message: impl std::fmt::Display) -> Option<T> {
        if !matches!(value.form, Form::Malformed) {
            self.mistakes.add(value, message);
        }
        None
    }

    /// `at:`.
    pub fn index(&mut self, value: &Value) -> Option<i64> {
        let (sign, digits) = match &value.form {
            Form::Expr(Expr::Unary(unary)) if matches!(unary.op, UnOp::Neg(_)) => {
                (-1, Some(ungroup(&unary.expr)))
            }
            Form::Expr(expr) => (1, Some(expr)),
            _ => (1, None),
        };
        if let Some(Expr::Lit(syn::ExprLit {
            lit: Lit::Int(digits),
            ..
        })) = digits
        {
            // Any index this large is out of range anyway.
            return Some(
                sign * digits
                    .base10_parse::<i32>()
                    .map_or(i32::MAX.into(), i64::from),
            );
        }
        let message = "`at:` takes an integer literal, such as `0` for outermost or `-1` for \
                       innermost; to name a neighbour, use `before:` or `after:`";
        self.refuse(value, message)
    }

    /// `name:`.
    pub fn label(&mut self, value: &Value) -> Option<LitStr> {
        string(value).or_else(|| self.refuse(value, "`name:` takes a string, such as `\"burst\"`"))
    }

    /// A type, for `on:` and `with:`.
    pub fn ty(&mut self, value: &Value, message: &str) -> Option<Type> {
        match &value.form {
            Form::Type(ty) => Some(ty.clone()),
            Form::Path(path) => Some(parse_quote!(#path)),
            _ => self.refuse(value, message),
        }
    }

    /// One item of `on:`.
    pub fn error_match(&mut self, value: &Value) -> Option<Match> {
        let Form::Pattern(path) = &value.form else {
            let ty = self.ty(
                value,
                "expected an error type, or a pattern such as `Gateway::Busy(_)`",
            )?;
            return Some(Match { ty, pattern: None });
        };
        let path = owner(path).unwrap_or_else(|| path.clone());
        Some(Match {
            ty: parse_quote!(#path),
            pattern: Some(value.to_token_stream()),
        })
    }

    /// What `deregister!`, `before:`, `after:` and `replace:` refer to.
    pub fn name(&mut self, value: &Value) -> Option<Name> {
        if let Some(label) = string(value) {
            return Some(Name::Label(label));
        }
        if let Some(path) = method(value) {
            return Some(Name::Method(path));
        }
        let noun = self.kind.noun();
        let message = format!("name the {noun} by its type, or by the label that `name:` gave it");
        let ty = self.ty(value, &message)?;
        if has_wildcard(&ty)
            && !type_arguments(&ty)
                .iter()
                .all(|argument| argument.to_token_stream().to_string() == "_")
        {
            return self.refuse(value, "write `_` for every argument of this type or for none; to name some of its forms, label them with `name:`");
        }
        Some(Name::Type(Box::new(ty)))
    }

    /// What `deregister!` and `move:` refer to, which may be a stack's own method.
    pub fn existing(&mut self, value: &Value) -> Option<Name> {
        Some(match self.name(value)? {
            Name::Method(path) if mentions(&path, self.generic).is_empty() => {
                Name::StackMethod(path)
            }
            name => name,
        })
    }

    /// What to register.
    pub fn subject(&mut self, value: &Value) -> Option<Subject> {
        if let Some(path) = method(value) {
            return Some(Subject::Method(path));
        }
        let object = match &value.form {
            Form::Expr(Expr::Closure(closure)) => {
                return Some(Subject::Closure(Box::new(closure.clone())));
            }
            Form::Expr(Expr::Lit(_)) | Form::List(_) => {
                let noun = self.kind.noun();
                let message =
                    format!("expected a {noun}: a type, an instance, a method or a closure");
                return self.refuse(value, message);
            }
            Form::Expr(expr) => self.instance(value, expr)?,
            Form::Path(path) if owner(path).is_some() && last_case(path) == Case::Upper => {
                self.instance(value, &parse_quote!(#path))?
            }
            _ => by_default(self.ty(value, "")?),
        };
        self.shared(value, object).map(Subject::Object)
    }

    /// `with:` or `retry_after:`.
    pub fn reader(&mut self, key: &str, value: &Value) -> Option<Reader> {
        match &value.form {
            Form::Expr(Expr::Closure(closure)) => self.reading_closure(closure),
            Form::Path(path) => Some(Reader::Path(path.clone())),
            _ => self.refuse(
                value,
                format!("`{key}:` takes a closure, `|task| …`, or a method, `Self::name`"),
            ),
        }
    }

    /// `if:` or `unless:`.
    pub fn gate(&mut self, value: &Value) -> Option<Gate> {
        let form = match &value.form {
            Form::Path(path) => match last_case(path) {
                Case::Lower => GateForm::Reader(Reader::Path(path.clone())),
                Case::Camel if owner(path).is_none() => {
                    GateForm::Object(self.shared(value, by_default(parse_quote!(#path)))?)
                }
                _ => GateForm::Value(parse_quote!(#path)),
            },
            Form::Type(ty) => GateForm::Object(self.shared(value, by_default(ty.clone()))?),
            Form::Expr(expr) => self.gate_expression(value, expr)?,
            _ => return self.refuse(value, "a gate is one condition; join several in a closure"),
        };
        let text = source_text(value.to_token_stream());
        Some(Gate { form, text })
    }

    fn gate_expression(&mut self, value: &Value, expr: &Expr) -> Option<GateForm> {
        let is_generic = !mentions(expr, self.generic).is_empty();
        Some(match ungroup(expr) {
            Expr::Closure(closure) => GateForm::Reader(self.reading_closure(closure)?),
            Expr::Paren(paren) => return self.gate_expression(value, &paren.expr),
            Expr::Cast(_) | Expr::Struct(_) => {
                let object = self.instance(value, expr)?;
                GateForm::Object(self.shared(value, object)?)
            }
            Expr::Try(_) => {
                return self.refuse(value, "Rust names have no `?`: write `Self::name`");
            }
            Expr::Call(_) | Expr::MethodCall(_) | Expr::Const(_) if !is_generic => {
                GateForm::Call(expr.clone())
            }
            _ => GateForm::Value(expr.clone()),
        })
    }

    fn reading_closure(&mut self, closure: &ExprClosure) -> Option<Reader> {
        if let Some(keyword) = closure.asyncness {
            let message = "this closure cannot be async; look the answer up in a middleware, and \
                           pass it through `cx`";
            return self.mistakes.refuse(keyword, message);
        }
        if closure.inputs.len() > 2 {
            let second = if self.kind.0 == "retry" {
                "error"
            } else {
                "cx"
            };
            let message = format!("this closure takes `|task|` or `|task, {second}|`");
            return self.mistakes.refuse(&closure.inputs, message);
        }
        Some(Reader::Closure(Box::new(closure.clone())))
    }

    fn instance(&mut self, value: &Value, expr: &Expr) -> Option<Object> {
        let (expr, ty) = match ungroup(expr) {
            Expr::Paren(paren) => return self.instance(value, &paren.expr),
            Expr::Cast(cast) => (ungroup(&cast.expr), Some((*cast.ty).clone())),
            other => (other, head_type(other)),
        };
        let Some(ty) = ty else {
            let message = "a macro cannot see this expression's type; add it: `… as TypeName`";
            return self.refuse(value, message);
        };
        let source = match expr {
            Expr::Const(_) => Source::Const(expr.clone()),
            _ => Source::Lazy(expr.clone()),
        };
        Some(Object { ty, source })
    }

    /// A shared object lives in a static, which has neither `Self` nor generics.
    fn shared(&mut self, value: &Value, object: Object) -> Option<Box<Object>> {
        let Some(mention) = mentions(value, self.generic).into_iter().next() else {
            return Some(Box::new(object));
        };
        let name = crate::support::spelling::type_name(&object.ty);
        let message = format!(
            "this instance is built once and shared, so it cannot use `{mention}`; build one for \
             each run instead: `{name}, with: |task| …`"
        );
        self.mistakes.refuse(mention, message)
    }
}

/// A list's items, or the one value that stands for a list.
pub fn items(value: &Value) -> &[Value] {
    match &value.form {
        Form::List(items) => items,
        _ => std::slice::from_ref(value),
    }
}

fn by_default(ty: Type) -> Object {
    let source = Source::Default;
    Object { ty, source }
}

fn string(value: &Value) -> Option<LitStr> {
    match &value.form {
        Form::Expr(Expr::Lit(syn::ExprLit {
            lit: Lit::Str(text),
            ..
        })) => Some(text.clone()),
        _ => None,
    }
}

/// `Self::name` or `Type::name`.
fn method(value: &Value) -> Option<syn::Path> {
    match &value.form {
        Form::Path(path) if last_case(path) == Case::Lower => owner(path).map(|_| path.clone()),
        _ => None,
    }
}
