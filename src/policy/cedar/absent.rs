//! A claim or parameter that is absent reads as `""`, so that policies can ask for that. Two absent
//! values must not equal each other, though: a caller with no email would own every path that has
//! none in it. So where one such value is compared with another, each stands for itself when empty.

use std::sync::Arc;

use cedar_policy::pst::{BinaryOp, Clause, Expr, Literal};

use super::expression::{children, children_mut, member_chain};
use crate::base::encoding::random_id;

const COMPARISONS: [BinaryOp; 5] = [
    BinaryOp::Eq,
    BinaryOp::NotEq,
    BinaryOp::Contains,
    BinaryOp::ContainsAll,
    BinaryOp::ContainsAny,
];

/// Rewrites a policy's conditions. False if there was nothing to rewrite.
pub fn keep_absent_values_apart(clauses: &mut [Clause]) -> bool {
    // No claim can hold the stand-in for an empty value, since nobody knows it.
    let mut rewriter = Rewriter { secret: random_id(), changed: false };
    for Clause::When(condition) | Clause::Unless(condition) in clauses {
        rewriter.visit(Arc::make_mut(condition));
    }
    rewriter.changed
}

struct Rewriter {
    secret: String,
    changed: bool,
}

impl Rewriter {
    fn visit(&mut self, expression: &mut Expr) {
        children_mut(expression).into_iter().for_each(|child| self.visit(child));
        if let Expr::BinaryOp { op, left, right } = expression
            && COMPARISONS.contains(op)
        {
            let (facing_left, facing_right) = (could_be_absent(right), could_be_absent(left));
            if facing_left {
                self.mark(Arc::make_mut(left));
            }
            if facing_right {
                self.mark(Arc::make_mut(right));
            }
        }
    }

    /// Replaces each value that may be absent, wherever it goes into the operand's own value.
    fn mark(&mut self, operand: &mut Expr) {
        if let Some(chain) = member_chain(operand) {
            if matches!(
                chain[..],
                ["principal", "email" | "client"] | ["context", "host"] | ["context", "params", _]
            ) {
                let (stand_in, value) =
                    (format!("{} {}", self.secret, chain.join(".")), Arc::new(operand.clone()));
                let is_empty =
                    Expr::BinaryOp { op: BinaryOp::Eq, left: value.clone(), right: string("") };
                *operand = Expr::IfThenElse {
                    cond: is_empty.into(),
                    then_expr: string(&stand_in),
                    else_expr: value,
                };
                self.changed = true;
            }
            return;
        }
        match operand {
            Expr::IfThenElse { then_expr, else_expr, .. } => {
                self.mark(Arc::make_mut(then_expr));
                self.mark(Arc::make_mut(else_expr));
            }
            Expr::Set(_) | Expr::Record(_) | Expr::GetAttr { .. } => {
                children_mut(operand).into_iter().for_each(|part| self.mark(part));
            }
            _ => {}
        }
    }
}

/// Whether an empty string in this operand can only come from the request or the caller. Against a
/// `""` that the policy spells out, an absent value must stay empty.
fn could_be_absent(operand: &Expr) -> bool {
    let mut parts = vec![operand];
    let mut has_variable = false;
    while let Some(part) = parts.pop() {
        match part {
            Expr::Literal(Literal::String(text)) if text.is_empty() => return false,
            Expr::Var(_) => has_variable = true,
            Expr::IfThenElse { then_expr, else_expr, .. } => {
                parts.extend([&**then_expr, &**else_expr])
            }
            _ => parts.extend(children(part).unwrap_or_default()),
        }
    }
    has_variable
}

fn string(text: &str) -> Arc<Expr> {
    Arc::new(Expr::Literal(Literal::String(text.into())))
}
