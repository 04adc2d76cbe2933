//! Helpers for expressions in Cedar's syntax tree.

use std::sync::Arc;

use cedar_policy::pst::{Expr, Literal, Var};

/// The expressions directly within this one. `None` for a kind that a later Cedar has added.
pub fn children(expression: &Expr) -> Option<Vec<&Expr>> {
    Some(match expression {
        Expr::Literal(_) | Expr::Var(_) => Vec::new(),
        Expr::UnaryOp { expr, .. }
        | Expr::GetAttr { expr, .. }
        | Expr::HasAttr { expr, .. }
        | Expr::Like { expr, .. } => vec![expr],
        Expr::BinaryOp { left, right, .. } => vec![left, right],
        Expr::VariadicOp { left, rights, .. } => {
            std::iter::once(left).chain(rights).map(AsRef::as_ref).collect()
        }
        Expr::Is { expr, in_expr, .. } => {
            std::iter::once(expr).chain(in_expr).map(AsRef::as_ref).collect()
        }
        Expr::IfThenElse { cond, then_expr, else_expr } => vec![cond, then_expr, else_expr],
        Expr::Set(items) => items.iter().map(AsRef::as_ref).collect(),
        Expr::Record(members) => members.values().map(AsRef::as_ref).collect(),
        _ => return None,
    })
}

pub fn children_mut(expression: &mut Expr) -> Vec<&mut Expr> {
    let children: Vec<&mut Arc<Expr>> = match expression {
        Expr::UnaryOp { expr, .. }
        | Expr::GetAttr { expr, .. }
        | Expr::HasAttr { expr, .. }
        | Expr::Like { expr, .. } => vec![expr],
        Expr::BinaryOp { left, right, .. } => vec![left, right],
        Expr::VariadicOp { left, rights, .. } => {
            std::iter::once(left).chain(rights.iter_mut()).collect()
        }
        Expr::Is { expr, in_expr, .. } => std::iter::once(expr).chain(in_expr).collect(),
        Expr::IfThenElse { cond, then_expr, else_expr } => vec![cond, then_expr, else_expr],
        Expr::Set(items) => items.iter_mut().collect(),
        Expr::Record(members) => members.values_mut().collect(),
        _ => Vec::new(),
    };
    children.into_iter().map(Arc::make_mut).collect()
}

/// `["context", "params", "org"]` for `context.params.org`.
pub fn member_chain(expression: &Expr) -> Option<Vec<&str>> {
    match expression {
        Expr::Var(Var::Principal) => Some(vec!["principal"]),
        Expr::Var(Var::Context) => Some(vec!["context"]),
        Expr::GetAttr { expr, attr } => {
            let mut chain = member_chain(expr)?;
            chain.push(attr);
            Some(chain)
        }
        _ => None,
    }
}

/// The literal that this is, or those of a set that holds nothing else.
pub fn literals(expression: &Expr) -> Option<Vec<&Literal>> {
    match expression {
        Expr::Set(items) => items.iter().map(|item| literal(item)).collect(),
        other => Some(vec![literal(other)?]),
    }
}

fn literal(expression: &Expr) -> Option<&Literal> {
    if let Expr::Literal(literal) = expression { Some(literal) } else { None }
}
