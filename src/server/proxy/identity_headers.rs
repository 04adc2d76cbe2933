//! The identity as plain headers, for backends that cannot read a JWT.

use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::gate::Admission;
use crate::mint::added_claim;
use crate::tenant::Profile;
use crate::token::texts;

/// A value can then neither break out of its header nor pose as two items of a list.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b',').add(b' ').add(b'"');

/// Each of the upstream's headers, with its value if the caller has one.
pub fn of<'a>(
    admission: &'a Admission<'_>,
) -> impl Iterator<Item = (&'a HeaderName, Option<HeaderValue>)> {
    let profile = admission.permit.identity().map(|identity| identity.profile());
    admission
        .upstream
        .identity_headers
        .iter()
        .map(move |(name, claim)| (name, profile.and_then(|profile| value(profile, claim))))
}

fn value(profile: &Profile, claim: &str) -> Option<HeaderValue> {
    let text = match claim {
        "sub" => list([profile.qualified_name()]),
        "tenant" => list([&profile.tenant.name]),
        "user_id" => list([&profile.subject]),
        "client_id" => list(&profile.client),
        "roles" => list(profile.roles.iter()),
        "scope" => list(profile.scopes.iter()),
        other => list(texts(&added_claim(profile, other)?)),
    };
    HeaderValue::try_from(text).ok().filter(|value| !value.is_empty())
}

fn list(items: impl IntoIterator<Item: AsRef<str>>) -> String {
    items
        .into_iter()
        .map(|item| utf8_percent_encode(item.as_ref(), ESCAPED).to_string())
        .collect::<Vec<_>>()
        .join(",")
}
