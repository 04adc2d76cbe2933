//! What a policy reads of the request and of the caller. A remembered decision is keyed on that, and
//! it tells whether something that a token leaves unknown could change the policy's answer.

use std::collections::BTreeSet;

use cedar_policy::pst::{BinaryOp, Clause, Expr, Literal, UnaryOp, Var};
use cedar_policy::{Policy, PrincipalConstraint};

use super::SchemaNames;
use super::expression::{children, literals, member_chain};
use crate::tenant::{Fact, Profile, UnknownKind};

/// What some policies need in order to be evaluated.
#[derive(Clone, Default)]
pub struct Reads {
    pub context: BTreeSet<Read>,
    /// It may tell apart callers who agree in tenant, client, scopes, `email_verified` and memberships.
    pub is_personal: bool,
    pub attributes: BTreeSet<String>,
    /// It uses the principal or its attributes as a whole, so it may read anything of them.
    pub all_attributes: bool,
}

/// A part of a request's context.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Read {
    Path,
    Host,
    Ip,
    Parameter(String),
    AllParameters,
}

/// What one policy reads, and how its answer depends on each fact about the caller.
#[derive(Default)]
pub struct Dependencies {
    pub reads: Reads,
    facts: Vec<(Fact, Polarity)>,
}

/// What learning of a further group, role or value can do to an expression.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Polarity {
    MakesTrue,
    MakesFalse,
    Either,
}

impl Reads {
    /// Otherwise one caller is evaluated too seldom for that.
    pub fn is_worth_keeping_entities(&self) -> bool {
        self.is_personal || !self.context.is_empty()
    }

    pub fn add(&mut self, other: &Self) {
        self.context.extend(other.context.iter().cloned());
        self.attributes.extend(other.attributes.iter().cloned());
        self.is_personal |= other.is_personal;
        self.all_attributes |= other.all_attributes;
    }
}

impl Dependencies {
    pub fn of(policy: &Policy, clauses: &[Clause], schema_names: &SchemaNames) -> Self {
        let mut found = Self::default();
        found.reads.is_personal =
            policy.entity_literals().iter().any(|uid| uid.type_name().basename() == "User");
        if let PrincipalConstraint::In(parent) | PrincipalConstraint::IsIn(_, parent) =
            policy.principal_constraint()
        {
            found.note_membership(
                parent.type_name().basename(),
                parent.id().unescaped(),
                Polarity::MakesTrue,
            );
        }
        for clause in clauses {
            match clause {
                Clause::When(condition) => {
                    found.collect(condition, Polarity::MakesTrue, schema_names)
                }
                Clause::Unless(condition) => {
                    found.collect(condition, Polarity::MakesFalse, schema_names)
                }
            }
        }
        found
    }

    /// Whether what is not known of the caller could have this influence on the policy.
    pub fn may_depend_on_unknown(
        &self,
        caller: &Profile,
        towards: Polarity,
        kind: UnknownKind,
    ) -> bool {
        let is_open = |(fact, polarity): &(Fact, Polarity)| {
            polarity.includes(towards) && caller.leaves_open(fact, kind)
        };
        self.facts.iter().any(is_open)
    }

    fn collect(&mut self, expression: &Expr, polarity: Polarity, schema_names: &SchemaNames) {
        use BinaryOp::{And, Contains, ContainsAll, ContainsAny, In, Or};
        if let Some(chain) = member_chain(expression) {
            return self.note(&chain, None, polarity, schema_names);
        }
        match expression {
            Expr::Literal(literal) => self.note_entity(literal, Polarity::Either),
            Expr::UnaryOp { op: UnaryOp::Not, expr } => {
                self.collect(expr, polarity.reversed(), schema_names)
            }
            Expr::BinaryOp { op: And | Or, left, right } => {
                self.collect(left, polarity, schema_names);
                self.collect(right, polarity, schema_names);
            }
            Expr::BinaryOp { op: In, left, right }
                if is_principal(left) && literals(right).is_some() =>
            {
                for entity in literals(right).unwrap_or_default() {
                    self.note_entity(entity, polarity);
                }
            }
            Expr::BinaryOp {
                op: Contains | ContainsAll | ContainsAny,
                left: set,
                right: wanted,
            }
            | Expr::BinaryOp { op: ContainsAny, left: wanted, right: set }
                if is_callers_set(set) =>
            {
                self.note_search(set, wanted, polarity, schema_names);
            }
            Expr::HasAttr { expr, attrs } if member_chain(expr).is_some() => {
                let mut chain = member_chain(expr).unwrap_or_default();
                // Each step must be there for the next to be asked about.
                for (step, name) in attrs.iter().enumerate() {
                    chain.push(name);
                    // On the way to one attribute, nothing is asked about the others.
                    if chain == ["principal", "attributes"] && step + 1 < attrs.len() {
                        continue;
                    }
                    self.note(&chain, None, Polarity::Either, schema_names);
                }
            }
            other => self.collect_children(other, schema_names),
        }
    }

    fn collect_children(&mut self, expression: &Expr, schema_names: &SchemaNames) {
        use BinaryOp::{Contains, Eq, In, NotEq};
        let Some(children) = children(expression) else {
            self.note(&["context"], None, Polarity::Either, schema_names);
            return self.note(&["principal"], None, Polarity::Either, schema_names);
        };
        // These look at who the principal is, and hand nothing of it on.
        let only_identifies = matches!(
            expression,
            Expr::BinaryOp { op: Eq | NotEq | In | Contains, .. } | Expr::Is { .. }
        );
        for child in children {
            if only_identifies && is_principal(child) {
                self.reads.is_personal = true;
            } else {
                self.collect(child, Polarity::Either, schema_names);
            }
        }
    }

    /// For a search of the caller's scopes or of an attribute.
    fn note_search(
        &mut self,
        set: &Expr,
        wanted: &Expr,
        polarity: Polarity,
        schema_names: &SchemaNames,
    ) {
        let chain = member_chain(set).unwrap_or_default();
        let Some(values) = literals(wanted) else {
            self.note(&chain, None, polarity, schema_names);
            return self.collect(wanted, Polarity::Either, schema_names);
        };
        // The set must be there to evaluate, even if nothing is looked for in it.
        if let ["principal", "attributes", name] = chain[..] {
            self.reads.attributes.insert(name.to_owned());
        }
        for value in values {
            let text = if let Literal::String(text) = value { Some(text.as_str()) } else { None };
            self.note(&chain, text, polarity, schema_names);
        }
    }

    fn note(
        &mut self,
        chain: &[&str],
        wanted: Option<&str>,
        polarity: Polarity,
        schema_names: &SchemaNames,
    ) {
        let (reads, wanted) = (&mut self.reads, wanted.map(String::from));
        match *chain {
            ["context", "path"] => reads.context.extend([Read::Path]),
            ["context", "host"] => reads.context.extend([Read::Host]),
            ["context", "ip"] => reads.context.extend([Read::Ip]),
            ["context", "params", name] if schema_names.parameters.contains(name) => {
                reads.context.insert(Read::Parameter(name.to_owned()));
            }
            ["context", "params"] => reads.context.extend([Read::AllParameters]),
            ["context"] => {
                reads.context.extend([Read::Path, Read::Host, Read::Ip, Read::AllParameters])
            }
            ["principal", "client"] => self.facts.push((Fact::Client, Polarity::Either)),
            ["principal", "email_verified"] => self.facts.push((Fact::EmailVerified, polarity)),
            ["principal", "scopes"] => self.facts.push((Fact::Scope(wanted), polarity)),
            ["principal", "subject"] => reads.is_personal = true,
            ["principal", "email"] => {
                reads.is_personal = true;
                self.facts.push((Fact::Email, Polarity::Either));
            }
            ["principal", "attributes", name] if schema_names.attributes.contains(name) => {
                reads.is_personal = true;
                reads.attributes.insert(name.to_owned());
                self.facts.push((Fact::Attribute(name.to_owned(), wanted), polarity));
            }
            ["principal"] | ["principal", "attributes"] => {
                (reads.is_personal, reads.all_attributes) = (true, true);
                self.facts.push((Fact::Anything, Polarity::Either));
            }
            _ => {}
        }
    }

    fn note_entity(&mut self, literal: &Literal, polarity: Polarity) {
        if let Literal::EntityUID(entity) = literal {
            self.note_membership(&entity.ty.to_string(), &entity.eid, polarity);
        }
    }

    fn note_membership(&mut self, kind: &str, id: &str, polarity: Polarity) {
        match kind {
            "Group" => self.facts.push((Fact::InGroup(id.to_owned()), polarity)),
            "Role" => self.facts.push((Fact::HasRole(id.to_owned()), polarity)),
            _ => {}
        }
    }
}

impl Polarity {
    fn reversed(self) -> Self {
        match self {
            Self::MakesTrue => Self::MakesFalse,
            Self::MakesFalse => Self::MakesTrue,
            Self::Either => Self::Either,
        }
    }

    fn includes(self, other: Self) -> bool {
        self == other || self == Self::Either
    }
}

fn is_principal(expression: &Expr) -> bool {
    matches!(expression, Expr::Var(Var::Principal))
}

fn is_callers_set(expression: &Expr) -> bool {
    let chain = member_chain(expression).unwrap_or_default();
    matches!(chain[..], ["principal", "scopes"] | ["principal", "attributes", _])
}
