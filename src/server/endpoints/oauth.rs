//! The endpoints that answer as OAuth's RFCs say: exchange, introspection, revocation, and
//! back-channel logout.

use std::borrow::Cow;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, CACHE_CONTROL, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode;
use serde_json::{Value, json};

use super::form::Form;
use super::{RequestInfo, State, private_json};
use crate::base::clock;
use crate::base::encoding::from_any_base64;
use crate::gate::{ActiveToken, ExchangeError, ExchangeRequest, Gate, Owners, Revocable};
use crate::grant::Audit;
use crate::policy::{Client, NotDelegated};
use crate::refusal::challenge::description;
use crate::refusal::problem::RefusalReport;
use crate::refusal::{Code, Refusal};
use crate::sync::log_pace::LogPace;
use crate::tenant::TenantFilter;

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const ACCESS_TOKEN: &str = "urn:ietf:params:oauth:token-type:access_token";
const ID_TOKEN: &str = "urn:ietf:params:oauth:token-type:id_token";
const JWT: &str = "urn:ietf:params:oauth:token-type:jwt";

/// OAuth's name for an error, and the refusal behind it.
pub struct OAuthError(&'static str, Refusal);

type Answer = Result<Response, OAuthError>;

/// RFC 8693.
pub async fn exchange(shared: State, request: Request) -> Answer {
    let (gate, (head, form)) = (shared.gate(), Form::of_body(request).await?);
    let client = authenticate(&gate, &head, &form).await?;
    if form.required("grant_type")? != TOKEN_EXCHANGE {
        return Err(wrong("unsupported_grant_type", "the only grant here is the token exchange"));
    }
    if form.get("actor_token")?.is_some() {
        return Err(wrong(
            "invalid_request",
            "the client is the actor, so `actor_token` is not taken",
        ));
    }
    let (subject_type, issued_type) = (
        form.required("subject_token_type")?,
        form.get("requested_token_type")?.unwrap_or(ACCESS_TOKEN),
    );
    if ![ACCESS_TOKEN, JWT, ID_TOKEN].contains(&subject_type)
        || ![ACCESS_TOKEN, JWT].contains(&issued_type)
    {
        return Err(wrong(
            "invalid_request",
            "it takes an access token, an ID token or a JWT, and gives an access token",
        ));
    }
    let audience = match (form.get("audience"), form.get("resource")) {
        (Ok(only), Ok(None)) | (Ok(None), Ok(only)) => only,
        _ => return Err(wrong("invalid_target", "a token is for one audience")),
    };
    let request = ExchangeRequest {
        subject_token: form.required("subject_token")?,
        is_id_token: subject_type == ID_TOKEN,
        audience,
        scope: form.get("scope")?,
    };
    let (token, claims) = gate.exchange(client, request, clock::now(), &shared.minter).await?;
    let mut answer = json!({ "access_token": token, "issued_token_type": issued_type, "token_type": "Bearer", "expires_in": claims.exp - claims.iat });
    if !claims.scope.is_empty() {
        answer["scope"] = json!(claims.scope);
    }
    Ok(private_json(answer))
}

/// RFC 7662.
pub async fn introspect(shared: State, request: Request) -> Answer {
    let (gate, (head, form)) = (shared.gate(), Form::of_body(request).await?);
    let client = authenticate(&gate, &head, &form).await?;
    let mut answer = match identify_active(&shared, &gate, client, &form).await? {
        Some(ActiveToken::Internal(claims, _)) if client.deals_with(&claims.aud) => {
            Value::Object(claims.to_members())
        }
        Some(ActiveToken::Provider(caller)) => {
            let (profile, lifetime) = (caller.identity.profile(), caller.identity.lifetime());
            let mut members = json!({
                "sub": profile.qualified_name(), "tenant": profile.tenant.name, "user_id": profile.subject, "roles": profile.roles,
                "scope": profile.scopes.join(" "), "client_id": profile.client, "iat": lifetime.issued_at, "exp": lifetime.expires_at,
            });
            members
                .as_object_mut()
                .into_iter()
                .for_each(|members| members.retain(|_, value| !value.is_null()));
            members
        }
        _ => return Ok(private_json(json!({ "active": false }))),
    };
    (answer["active"], answer["token_type"]) = (json!(true), json!("Bearer"));
    Ok(private_json(answer))
}

/// RFC 7009. The answer is 200 only if the revocation is stored, or the token is certainly no good.
pub async fn revoke(shared: State, request: Request) -> Answer {
    let (gate, (head, form)) = (shared.gate(), Form::of_body(request).await?);
    let client = authenticate(&gate, &head, &form).await?;
    let others = || wrong("unauthorized_client", "the client may not act for this tenant's users");
    let is_admitted = |name: &str| {
        gate.directory.tenant_named(name).is_some_and(|tenant| client.tenants.admits(&tenant))
    };
    let named = match form.get("tenant")? {
        Some(name) if !is_admitted(name) => return Err(others()),
        name => name.map(|name| TenantFilter::only(vec![name.into()])),
    };
    let owners =
        Owners { tenants: named.as_ref().unwrap_or(&client.tenants), is_named: named.is_some() };
    let token =
        gate.revocable(form.required("token")?, owners, clock::now(), &shared.minter).await?;
    match &token {
        Revocable::Provider(readings)
            if !readings
                .iter()
                .any(|identity| client.tenants.admits(&identity.profile().tenant)) =>
        {
            return Err(others());
        }
        Revocable::Internal(claims)
            if claims.act.is_some() && claims.client_id.as_ref() != Some(&client.name) =>
        {
            return Err(wrong("unauthorized_client", "the token was issued to another client"));
        }
        _ => {}
    }
    let audit = Audit { who: &format!("client {}", client.name), why: "revoked by a client" };
    gate.revoke(&token, audit).await?.map(|_| done()).ok_or(wrong(
        "unsupported_token_type",
        "the proxy's internal tokens end with the credential that they stand for",
    ))
}

pub async fn back_channel_logout(shared: State, request: Request) -> Answer {
    let (_, form) = Form::of_body(request).await?;
    let logout =
        shared.gate().log_out_for_provider(form.required("logout_token")?, clock::now()).await;
    static WARNINGS: LogPace = LogPace::new();
    // A token that comes again has done its work already, and junk is no provider's.
    if let Err(refusal) = &logout
        && !matches!(refusal.code, Code::TokenRevoked | Code::TokenMalformed)
        && let Some(skipped) = WARNINGS.next_line()
    {
        let (code, detail) = (refusal.code.name(), &*refusal.detail);
        tracing::warn!(
            code,
            detail,
            skipped,
            "a logout token was refused, so its user may still be logged in"
        );
    }
    logout?;
    Ok(done())
}

/// `None` if the token is not good for this client.
async fn identify_active(
    shared: &State,
    gate: &Gate,
    client: &Client,
    form: &Form,
) -> Result<Option<ActiveToken>, Refusal> {
    match gate
        .identify_active(form.required("token")?, &client.tenants, clock::now(), &shared.minter)
        .await
    {
        Ok(token) => Ok(client.tenants.admits(token.tenant()).then_some(token)),
        Err(refusal) if refusal.is_server_error() => Err(refusal),
        Err(_) => Ok(None),
    }
}

async fn authenticate<'g>(
    gate: &'g Gate,
    head: &Parts,
    form: &Form,
) -> Result<&'g Client, OAuthError> {
    let unknown = || {
        OAuthError(
            "invalid_client",
            Code::SignatureInvalid.because("the client is unknown, or its secret is wrong"),
        )
    };
    let (name, secret): (Cow<'_, [u8]>, Cow<'_, [u8]>) =
        match (basic_credentials(&head.headers), form.get("client_secret")?) {
            (Some(_), Some(_)) => {
                return Err(wrong(
                    "invalid_request",
                    "the client authenticates in two ways at once",
                ));
            }
            (Some((name, secret)), None) => (name.into(), secret.into()),
            (None, Some(secret)) => {
                (form.required("client_id")?.as_bytes().into(), secret.as_bytes().into())
            }
            (None, None) => return Err(unknown()),
        };
    let name = String::from_utf8_lossy(&form_decoded(&name)).into_owned();
    let client = gate.config.clients.get(&name);
    let from = head.extensions.get::<RequestInfo>().ok_or_else(unknown)?.ip;
    // RFC 6749 has the secret form-encoded in Basic. curl and many libraries send it as it is.
    let has_secret =
        |client: &Client| client.has_secret(&secret) | client.has_secret(&form_decoded(&secret));
    let secrets_name = format!("clients.{name}");
    let is_right = gate.guesses.judge(&secrets_name, from, || client.is_some_and(has_secret)).await;
    let is_right = is_right.map_err(|refusal| OAuthError("temporarily_unavailable", refusal))?;
    client.filter(|_| is_right).ok_or_else(unknown)
}

fn basic_credentials(headers: &HeaderMap) -> Option<(Vec<u8>, Vec<u8>)> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = from_any_base64(encoded).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    let colon = pair.iter().position(|byte| *byte == b':')?;
    Some((pair[..colon].to_vec(), pair[colon + 1..].to_vec()))
}

fn form_decoded(bytes: &[u8]) -> Vec<u8> {
    percent_decode(
        &bytes.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect::<Vec<_>>(),
    )
    .collect()
}

fn done() -> Response {
    [(CACHE_CONTROL, "no-store")].into_response()
}

fn wrong(error: &'static str, detail: &'static str) -> OAuthError {
    OAuthError(error, Code::RequestInvalid.because(detail))
}

impl From<Refusal> for OAuthError {
    fn from(refusal: Refusal) -> Self {
        Self(
            if refusal.is_server_error() { "temporarily_unavailable" } else { "invalid_request" },
            refusal,
        )
    }
}

impl From<ExchangeError> for OAuthError {
    fn from(error: ExchangeError) -> Self {
        let (name, detail) = match error {
            ExchangeError::Refused(refusal) => return refusal.into(),
            ExchangeError::NotDelegated(NotDelegated::Tenant) => {
                ("invalid_request", "the client may not act for this tenant's users")
            }
            ExchangeError::NotDelegated(NotDelegated::Audience) => {
                ("invalid_target", "name one `audience` that the client is allowed")
            }
            ExchangeError::NotDelegated(NotDelegated::Scope) => {
                ("invalid_scope", "the subject token does not have all of these scopes")
            }
        };
        Self(name, Code::Forbidden.because(detail))
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let Self(error, refusal) = self;
        let (status, challenge) = match error {
            "invalid_client" => {
                (StatusCode::UNAUTHORIZED, Some([(WWW_AUTHENTICATE, "Basic realm=\"claimgate\"")]))
            }
            _ if refusal.code == Code::RateLimited => (refusal.code.status(), None),
            _ if refusal.is_server_error() => (StatusCode::SERVICE_UNAVAILABLE, None),
            _ => (StatusCode::BAD_REQUEST, None),
        };
        let document = private_json(
            json!({ "error": error, "error_description": description(&refusal), "code": refusal.code.name() }),
        );
        RefusalReport::new(refusal).attach_to((status, challenge, document).into_response())
    }
}
