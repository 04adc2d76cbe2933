//! Tells an access token from the other things that an issuer signs with the same key.

use super::{ClaimPath, Claims, ValueSet};

const ACCESS_HEADER_TYPES: [&str; 5] = ["jwt", "at+jwt", "jose", "jws", "bearer"];
const KIND_CLAIMS: [&str; 4] = ["typ", "type", "token_type", "token_use"];
const OTHER_KINDS: [&str; 6] =
    ["refresh", "refresh_token", "offline", "logout", "serialized-id", "registrationaccesstoken"];
const ID_KINDS: [&str; 2] = ["id", "id_token"];

/// Why the token may not be used as a bearer token, if so. A token that calls itself an ID token
/// passes only where the settings `require` something of that very claim.
pub fn why_not_bearer(
    header_type: Option<&str>,
    claims: &Claims,
    is_required: impl Fn(&str) -> bool,
) -> Option<&'static str> {
    if header_type.is_some_and(|found| !is_media_type(found, &ACCESS_HEADER_TYPES)) {
        return Some("the `typ` in the token's header says that it is not an access token");
    }
    if claims.get("events").is_some_and(serde_json::Value::is_object) {
        return Some("this is a logout or security event token, not an access token");
    }
    for name in KIND_CLAIMS {
        let Some(kind) = claims.string(name) else { continue };
        if is_one_of(kind, &OTHER_KINDS) {
            return Some("this is a refresh or logout token, not an access token");
        }
        if is_one_of(kind, &ID_KINDS) && !is_required(name) {
            return Some("this is an ID token, not an access token");
        }
    }
    None
}

/// The claim, with its value, in which a token calls itself an ID token.
pub fn id_token_mark(claims: &Claims) -> Option<(&'static str, &str)> {
    let mut kinds = KIND_CLAIMS.into_iter().filter_map(|name| Some((name, claims.string(name)?)));
    kinds.find(|(_, kind)| is_one_of(kind, &ID_KINDS))
}

/// Whether a `require` only says that the token must be an access token.
pub fn asks_for_access_token(claim: &ClaimPath, values: &ValueSet) -> bool {
    KIND_CLAIMS.iter().any(|name| claim.is(name))
        && values.prefixes().is_empty()
        && values
            .exact()
            .iter()
            .all(|value| is_one_of(value, &["access", "access_token", "bearer"]))
}

pub fn is_media_type(found: &str, subtypes: &[&str]) -> bool {
    match found.split_once('/') {
        Some((kind, subtype)) => {
            kind.eq_ignore_ascii_case("application") && is_one_of(subtype, subtypes)
        }
        None => is_one_of(found, subtypes),
    }
}

fn is_one_of(found: &str, names: &[&str]) -> bool {
    names.iter().any(|name| name.eq_ignore_ascii_case(found))
}
