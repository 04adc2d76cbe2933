//! A request that is for a backend: admitting it, getting its credential, and forwarding it.

use std::pin::pin;
use std::sync::Arc;

use axum::response::Response;
use http::request::Parts;
use http::{HeaderValue, StatusCode};

use super::changes;
use super::outcome::Outcome;
use crate::base::clock::{self, UnixTime};
use crate::gate::{self, Admission, CachedLogin, Denial};
use crate::mint::Minter;
use crate::refusal::trace::Trace;
use crate::server::connections::RequestSlot;
use crate::server::inbound::{ClientInfo, Received};
use crate::server::proxy::{Outbound, Upload};
use crate::server::state::WorkerSettings;

/// What stays the same for a request, however often it is sent.
pub struct ProxiedRequest<'g, 'a> {
    pub settings: &'g WorkerSettings,
    pub minter: &'a Minter,
    pub client: &'a ClientInfo,
    pub host: &'a str,
    pub received: &'a Received,
    pub slot: &'a Arc<RequestSlot>,
}

/// Whether a request is sent for the first time, or once more after a refresh.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Try {
    First,
    Second,
}

/// A login's access token that was sent to a backend, with what it takes to send the request again.
pub struct SentToken {
    login: Arc<CachedLogin>,
    authorization: HeaderValue,
    /// `None` if the body was too large to hold.
    request: Option<(Parts, Upload)>,
}

impl<'g> ProxiedRequest<'g, '_> {
    /// Gives the backend's answer and, if that rejects a login's access token, the token.
    pub async fn send(
        &self,
        head: &mut Parts,
        upload: Upload,
        which: Try,
        now: UnixTime,
        outcome: &mut Outcome<'g>,
    ) -> Result<(Response, Option<Box<SentToken>>), Denial<'g>> {
        let (config, slot) = (&self.settings.gate.config, self.slot);
        let admission = self.admit(head, which, now, outcome).await?;

        let login = if which == Try::First { admission.login_whose_token_is_sent() } else { None };
        let may_be_sent_again = login.is_some() || admission.open.is_idempotent();
        let forwarding = config.forwarding(admission.permit.route());
        let upload = upload.prepare(forwarding, may_be_sent_again, slot).await?;

        let credential =
            slot.unless_revoked(pin!(admission.upstream_authorization(self.minter, now))).await?;
        let mut sent_token = None;
        if let (Some(login), Some(authorization)) = (login, &credential) {
            let request = upload.copy().map(|upload| (head.clone(), upload));
            sent_token = Some(Box::new(SentToken {
                login: login.clone(),
                authorization: authorization.clone(),
                request,
            }));
        }

        let mut outbound = Outbound {
            config,
            pools: &self.settings.pools,
            admission: &admission,
            client: self.client,
            credential,
            is_grpc: outcome.is_grpc,
            traceparent: outcome
                .log
                .trace
                .as_ref()
                .and_then(|trace| trace.traceparent_if_not_sampled()),
        };
        let response = slot.unless_revoked(pin!(outbound.forward(head, upload, slot))).await?;
        let rejected =
            if response.status() == StatusCode::UNAUTHORIZED { sent_token } else { None };
        Ok((response, rejected))
    }

    /// A backend may learn before the gateway that the provider's token is no longer good. Without a
    /// new token, or without the body, its `rejection` is passed on.
    pub async fn retry_with_new_token(
        &self,
        rejected: Box<SentToken>,
        rejection: Response,
        outcome: &mut Outcome<'g>,
    ) -> Result<Response, Denial<'g>> {
        if !rejected.login.replace_token(&rejected.authorization).await {
            return Ok(rejection);
        }
        let Some((mut head, upload)) = rejected.request else { return Ok(rejection) };
        drop(rejection);
        let (response, _) =
            self.send(&mut head, upload, Try::Second, clock::now(), outcome).await?;
        Ok(response)
    }

    async fn admit(
        &self,
        head: &Parts,
        which: Try,
        now: UnixTime,
        outcome: &mut Outcome<'g>,
    ) -> Result<Admission<'g>, Denial<'g>> {
        let request = gate::Request {
            method: &head.method,
            host: self.host,
            path: head.uri.path(),
            query: head.uri.query(),
            ip: self.client.ip,
            proxies: &self.client.proxies,
            headers: &head.headers,
            is_resent: which == Try::Second,
            arrival: self.received.arrival(head),
        };
        let admitted = self.settings.gate.admit(request, now, &mut Trace::off()).await;
        let admission = outcome.note_decision(admitted, request)?;
        // Nothing is awaited between the gate's look at the revocations and this.
        self.slot.set_admitted(admission.open.clone());
        changes::warn_once(
            &self.settings.gate.config,
            &admission,
            outcome.log.target.path(),
            request,
        );
        Ok(admission)
    }
}
