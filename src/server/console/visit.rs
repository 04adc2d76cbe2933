//! One request to the console.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use http::Request;
use http::request::Parts;

use super::layout::ROOT;
use crate::files::secret::Secret;
use crate::gate::Gate;
use crate::refusal::{Code, Refusal};
use crate::server::endpoints::form::Form;
use crate::server::state::Shared;

/// A request's head, with the gateway that it asks about.
pub struct Visit {
    pub shared: Arc<Shared>,
    pub gate: Arc<Gate>,
    pub from: IpAddr,
    pub head: Parts,
}

impl Visit {
    /// The path below `/console`; empty for the overview.
    pub fn page(&self) -> &str {
        self.head.uri.path().strip_prefix(ROOT).unwrap_or_default().trim_end_matches('/')
    }

    pub fn query(&self) -> Form {
        Form::of_query(&self.head.uri)
    }

    pub async fn form(&self, body: Body) -> Result<Form, Refusal> {
        Ok(Form::of_body(Request::from_parts(self.head.clone(), body)).await?.1)
    }

    /// For the audit log.
    pub fn operator(&self) -> String {
        format!("console ({})", self.from)
    }

    pub fn admin_token(&self) -> Result<&Secret, Refusal> {
        let token = self.gate.config.server.admin_token.as_ref();
        token.ok_or(Code::RouteUnknown.because("there is no console without `admin.token`"))
    }
}

/// A field without the spaces that come with pasting; empty if it is absent.
pub fn field<'f>(form: &'f Form, name: &str) -> Result<&'f str, Refusal> {
    Ok(form.get(name)?.unwrap_or_default().trim())
}
