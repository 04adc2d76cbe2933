//! A security event token (RFC 8417) of the Shared Signals Framework.

use serde_json::Value;

use super::authentication::time_in;
use super::{SignedClaims, kind};
use crate::base::clock::UnixTime;
use crate::base::limits;
use crate::refusal::{Code, Refusal};

/// The events that always end a user or a login.
pub const ENDING_EVENTS: [&str; 7] = [
    "session-revoked",
    "account-disabled",
    "account-purged",
    "credential-compromise",
    "account-credential-change-required",
    "sessions-revoked",
    "tokens-revoked",
];
/// Those that `signals.also` may name without their URI.
pub const OPTIONAL_EVENTS: [&str; 7] = [
    "credential-change",
    "token-claims-change",
    "assurance-level-change",
    "device-compliance-change",
    "risk-level-change",
    "identifier-changed",
    "identifier-recycled",
];
const FAMILIES: [&str; 4] = ["caep", "risc", "ssf", "oauth"];

/// Proof that a transmitter sent these events to this receiver.
pub struct SecurityEventToken {
    pub events: Vec<Event>,
}

/// One thing that has happened at the provider.
pub struct Event {
    /// The end of its URI if that is one of the OpenID Foundation's, or else all of it.
    pub name: String,
    pub happened_at: UnixTime,
    /// The token's `sub_id` and the event's own `subject`, as far as they are there.
    pub subjects: Vec<Value>,
    /// Of a `stream-updated`.
    pub status: Option<String>,
}

impl SecurityEventToken {
    /// Its issuer has been checked. It has no expiry, and counts however late it comes.
    pub fn check(
        signed: SignedClaims,
        audiences: &[String],
        latest: UnixTime,
    ) -> Result<Self, Refusal> {
        let invalid = |detail| Code::ClaimInvalid.because(detail);
        let SignedClaims { claims, header_type, .. } = signed;
        // Google and older authentik set no type of their own.
        if header_type.is_some_and(|found| !kind::is_media_type(&found, &["secevent+jwt", "jwt"])) {
            return Err(invalid("the `typ` in the token's header is not secevent+jwt"));
        }
        if !claims.list("aud").any(|found| audiences.iter().any(|ours| *ours == found)) {
            return Err(Code::AudienceMismatch.because("the event is for another receiver"));
        }
        // So no ID token or access token can pose as one.
        if claims.get("sub").or(claims.get("exp")).is_some() {
            return Err(invalid("a security event token must have neither `sub` nor `exp`"));
        }
        claims.identifier(&["jti"]).ok_or(invalid("the token has no `jti`"))?;
        let issued_at =
            claims.get("iat").and_then(time_in).ok_or(invalid("the token has no `iat`"))?;
        if issued_at > latest {
            return Err(Code::TokenNotYetValid
                .because("the token's `iat` is in the future; check the clocks"));
        }
        let events = claims.get("events").and_then(Value::as_object);
        let events = events
            .filter(|events| {
                (1..=limits::EVENTS_PER_TOKEN).contains(&events.len())
                    && events.values().all(Value::is_object)
            })
            .ok_or(invalid("the token's `events` must hold from 1 to 16 objects"))?;
        let event = |(uri, details): (&String, &Value)| {
            // Some serialisers write a time that is not set as zero.
            let timestamp = time_in(&details["event_timestamp"]).filter(|time| *time > 0);
            Event {
                name: Event::name_of(uri).to_owned(),
                happened_at: timestamp.map_or(issued_at, |time| time.min(issued_at)),
                subjects: claims
                    .get("sub_id")
                    .into_iter()
                    .chain(details.get("subject"))
                    .cloned()
                    .collect(),
                status: details["status"].as_str().map(String::from),
            }
        };
        Ok(Self { events: events.iter().map(event).collect() })
    }
}

impl Event {
    pub fn name_of(uri: &str) -> &str {
        let parts = uri
            .strip_prefix("https://schemas.openid.net/secevent/")
            .and_then(|rest| rest.split_once("/event-type/"));
        parts.filter(|(family, _)| FAMILIES.contains(family)).map_or(uri, |(_, name)| name)
    }
}
