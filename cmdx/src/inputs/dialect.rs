//! The patterns that mean the same to the regex crate and to JavaScript, whose dialect JSON Schema uses.

use regex_syntax::ast::parse::Parser;
use regex_syntax::ast::{
    AssertionKind, Ast, ClassPerl, ClassPerlKind, ClassSet, ClassSetItem, GroupKind,
    HexLiteralKind, Literal, LiteralKind,
};

/// Whether the pattern has only parts that are known to agree, under JavaScript's `u` flag.
pub(super) fn is_shared(pattern: &str) -> bool {
    // In a class, the two dialects read a run of hyphens as different ranges.
    !pattern.contains("--")
        && Parser::new()
            .parse(pattern)
            .is_ok_and(|ast| agrees(&ast, pattern))
}

fn agrees(ast: &Ast, pattern: &str) -> bool {
    let all = |parts: &[Ast]| parts.iter().all(|part| agrees(part, pattern));
    match ast {
        Ast::Empty(_) => true,
        Ast::Literal(own) => literal(own, false),
        Ast::Assertion(own) => {
            matches!(own.kind, AssertionKind::StartLine | AssertionKind::EndLine)
        }
        Ast::ClassPerl(own) => perl(own),
        Ast::ClassBracketed(own) => matches!(&own.kind, ClassSet::Item(item) if in_class(item)),
        Ast::Repetition(own) => {
            let operator = &pattern[own.op.span.start.offset..own.op.span.end.offset];
            !matches!(*own.ast, Ast::Assertion(_) | Ast::Repetition(_))
                && !operator.contains(char::is_whitespace)
                && agrees(&own.ast, pattern)
        }
        Ast::Group(own) => match &own.kind {
            GroupKind::NonCapturing(flags) if !flags.items.is_empty() => false,
            GroupKind::CaptureName { .. } => false,
            _ => agrees(&own.ast, pattern),
        },
        Ast::Alternation(own) => all(&own.asts),
        Ast::Concat(own) => all(&own.asts),
        // JavaScript's dot stops at a carriage return too.
        Ast::Dot(_) | Ast::Flags(_) | Ast::ClassUnicode(_) => false,
    }
}

fn in_class(item: &ClassSetItem) -> bool {
    match item {
        ClassSetItem::Literal(own) => literal(own, true),
        ClassSetItem::Range(own) => literal(&own.start, true) && literal(&own.end, true),
        ClassSetItem::Perl(own) => perl(own),
        ClassSetItem::Union(own) => own.items.iter().all(in_class),
        _ => false,
    }
}

/// The check reads `\d` and `\w` as ASCII, as JavaScript does. The two have different white space.
fn perl(class: &ClassPerl) -> bool {
    class.kind != ClassPerlKind::Space
}

fn literal(literal: &Literal, is_in_class: bool) -> bool {
    match literal.kind {
        LiteralKind::Verbatim => literal.c != ']' && (is_in_class || literal.c != '}'),
        LiteralKind::Meta | LiteralKind::Superfluous => {
            r"^$\.*+?()[]{}|/".contains(literal.c) || is_in_class && literal.c == '-'
        }
        LiteralKind::Special(_) => "\t\n\r\x0b\x0c".contains(literal.c),
        LiteralKind::HexFixed(HexLiteralKind::X | HexLiteralKind::UnicodeShort)
        | LiteralKind::HexBrace(HexLiteralKind::UnicodeShort) => true,
        _ => false,
    }
}
