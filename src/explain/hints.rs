//! Guesses at what went wrong with a token, from claims that may be unverified. For operators only.

use crate::base::clock::{self, UnixTime};
use crate::base::issuer::gateway_issuer;
use crate::gate::Gate;
use crate::refusal::Code;
use crate::tenant::issuer::{IssuerPattern, PLACEHOLDER, canonical};
use crate::tenant::keys::{KeyOrigin, KeySource, SecretEncoding, SharedSecrets};
use crate::tenant::{Allowed, TenantSettings};
use crate::token::{Claims, Jws, NumericDate, VerifyingKey};

const GRAPH_AUDIENCES: [&str; 2] =
    ["00000003-0000-0000-c000-000000000000", "https://graph.microsoft.com"];
/// A token that misses by more than this is old, not a victim of clocks.
const DRIFT_SECONDS: i64 = 600;

pub fn for_token(token: &str, refused: Option<Code>, gate: &Gate, now: UnixTime) -> Vec<String> {
    if refused == Some(Code::KeysUnavailable) {
        return vec![
            "`claimgate check` says why the keys cannot be fetched, and what to set".into(),
        ];
    }
    let Some(code) = refused.filter(|code| code.status() == http::StatusCode::UNAUTHORIZED) else {
        return Jws::peek(token)
            .and_then(|(_, claims)| id_token_that_passes(&claims, gate))
            .into_iter()
            .collect();
    };
    let Some((header, claims)) = Jws::peek(token).filter(|_| Jws::resembles(token)) else {
        return (code == Code::TokenMalformed)
            .then(|| not_a_jwt(token).to_owned())
            .into_iter()
            .collect();
    };
    let cut_short = "the token seems to be cut short; copy it again";
    let hints = [
        (code == Code::TokenMalformed && token.split('.').count() < 3)
            .then(|| cut_short.to_owned()),
        (code == Code::ProofInvalid && claims.get("cnf").is_some()).then(|| "the token works only for its holder. `--assume-proof` shows what they would get, and `--dpop` checks one of their proofs".to_owned()),
graph_token(&header, &claims),
        (code == Code::SignatureInvalid)
            .then(|| other_secret_encoding(token, &claims, gate))
            .flatten(),
        (matches!(code, Code::AudienceMismatch | Code::ClaimInvalid)
            && !takes_id_tokens(&claims, gate))
        .then(|| id_token(&claims))
        .flatten(),
        (code == Code::IssuerUnknown).then(|| near_issuer(claims.string("iss")?, gate)).flatten(),
        clock_drift(code, &claims, now),
    ];
    hints.into_iter().flatten().collect()
}

pub fn not_a_jwt(token: &str) -> &'static str {
    match token.split('.').count() {
        5 => {
            "this is an encrypted token. Auth0 issues those when the client asks for no `audience`; ask for this API's"
        }
        _ if token.starts_with("eyJ") => {
            "this starts like a JWT but is damaged or cut short; copy it again"
        }
        _ if token.starts_with("ya29.") => {
            "this is one of Google's opaque access tokens; send the ID token instead"
        }
        _ => {
            "this is an opaque token. Have the provider issue JWTs for this API, or give the tenant `introspection` and leave it the only such tenant on the route"
        }
    }
}

pub fn graph_token(header: &Claims, claims: &Claims) -> Option<String> {
    let for_graph =
        claims.list("aud").any(|audience| GRAPH_AUDIENCES.contains(&canonical(&audience)));
    let hint = "this is a token for Microsoft Graph, which nobody else can verify. Have the client ask for one of this API's scopes, such as api://APP-ID/.default";
    (for_graph || header.get("nonce").is_some()).then(|| hint.to_owned())
}

fn id_token(claims: &Claims) -> Option<String> {
    let says_so = ["typ", "token_use"]
        .iter()
        .any(|name| claims.string(name).is_some_and(|kind| kind.eq_ignore_ascii_case("id")));
    let has_marks = ["nonce", "at_hash", "c_hash"].iter().any(|name| claims.get(name).is_some());
    let for_its_client = claims.string("azp").is_some_and(|client| claims.list("aud").eq([client]));
    let hint = "this looks like an ID token, which is for the client that logged in. Send the access token";
    (says_so || has_marks || for_its_client).then(|| hint.to_owned())
}

/// People also send ID tokens on purpose, so this is no refusal.
fn id_token_that_passes(claims: &Claims, gate: &Gate) -> Option<String> {
    if takes_id_tokens(claims, gate) {
        return None;
    }
    let sign =
        ["at_hash", "c_hash", "nonce"].into_iter().find(|name| claims.get(name).is_some())?;
    Some(format!(
        "this looks like an ID token, since it has `{sign}`, and it is taken as a bearer token. To take access tokens only, `require` a claim that only they have, such as `client_id` or `scope`"
    ))
}

fn takes_id_tokens(claims: &Claims, gate: &Gate) -> bool {
    sources_of(claims, gate).any(|(table, _)| table.preset.bearers_resemble_id_tokens)
}

/// Each table that has the token's issuer, with where its keys are.
fn sources_of<'a>(
    claims: &'a Claims,
    gate: &'a Gate,
) -> impl Iterator<Item = (&'a TenantSettings, &'a KeySource)> {
    let found = claims.string("iss").unwrap_or_default();
    gate.config.tenants.iter().filter_map(move |table| {
        let (_, source) = table.issuers.iter().find(|(issuer, _)| issuer.admits(found))?;
        Some((&**table, source))
    })
}

fn other_secret_encoding(token: &str, claims: &Claims, gate: &Gate) -> Option<String> {
    let verifies = |bytes: &Vec<u8>| {
        Jws::parse(token)
            .is_ok_and(|token| Box::new(token).verify(&VerifyingKey::secret(bytes)).is_ok())
    };
    for (table, source) in sources_of(claims, gate) {
        let KeyOrigin::Secrets(shared) = &source.origin else { continue };
        for (name, encoding) in SecretEncoding::ALL {
            let Some(bytes) =
                shared.secrets.iter().filter_map(|secret| encoding.decode(secret)).find(verifies)
            else {
                continue;
            };
            let mend = match bytes.len() {
                ..SharedSecrets::LEAST_BYTES => {
                    "that is too short to be safe, so have the issuer use a longer one".into()
                }
                _ => format!("set `secret_encoding = {name:?}`"),
            };
            return Some(format!(
                "the secret of `{}` verifies this token when it is read as {name}; {mend}",
                table.name
            ));
        }
    }
    None
}

fn near_issuer(found: &str, gate: &Gate) -> Option<String> {
    if found == gateway_issuer(&gate.public_url) {
        return Some(
            "this is one of the gateway's internal tokens, which only backends take".into(),
        );
    }
    let configured = || {
        gate.config
            .tenants
            .iter()
            .flat_map(|table| table.issuers.iter().map(move |(issuer, _)| (&**table, issuer)))
    };
    if let Some((table, value)) =
        configured().find_map(|(table, issuer)| Some((table, issuer.value_in(found)?)))
    {
        let name = &table.name;
        return Some(match &table.allowed {
            Allowed::Any => format!(
                "the issuer fits the template of `{name}`, but the provider does not know {value:?}"
            ),
            _ => format!(
                "the issuer fits the template of `{name}`, but {value:?} is not in its `allowed`"
            ),
        });
    }
    let is_entra = |issuer: &str| {
        issuer.contains("//sts.windows.net/") || issuer.contains("//login.microsoftonline.com/")
    };
    let same_directory = |ours: &IssuerPattern| {
        is_entra(found)
            && is_entra(ours.as_str())
            && (ours.is_template() || ours.as_str().split('/').nth(3) == found.split('/').nth(3))
    };
    if let Some((table, ours)) = configured().find(|(_, issuer)| same_directory(issuer)) {
        let directory = found.split('/').nth(3).filter(|_| ours.is_template());
        let other =
            directory.map_or(found.to_owned(), |directory| found.replace(directory, PLACEHOLDER));
        return Some(format!(
            "Entra has one issuer for v1 tokens and one for v2. In `{}`, set {}",
            table.name,
            with_issuer(table, &other)
        ));
    }
    let nearest = crate::files::diagnostic::nearest(
        canonical(found),
        configured().map(|(_, issuer)| issuer.as_str()),
    )?;
    let (table, ours) = configured().find(|(_, issuer)| issuer.as_str() == nearest)?;
    let miss = format!(
        "the token's issuer {found:?} nearly matches that of `{}`, {nearest:?}",
        table.name
    );
    if ours.is_template() {
        return Some(miss);
    }
    // The gateway may not reach the provider by its other name.
    let discovery = table.issuers.first().and_then(|(_, source)| source.origin.discovery());
    let keep_keys = discovery
        .map(|found| format!(" and `discovery_url = {:?}`", found.url))
        .unwrap_or_default();
    Some(format!(
        "{miss}. If they are the same provider, list both spellings: set {}{keep_keys}",
        with_issuer(table, found)
    ))
}

fn with_issuer(table: &TenantSettings, other: &str) -> String {
    let spellings: Vec<_> =
        table.issuers.iter().map(|(issuer, _)| issuer.as_str()).chain([other]).collect();
    format!("`issuer = {spellings:?}`")
}

fn clock_drift(code: Code, claims: &Claims, now: UnixTime) -> Option<String> {
    let time = |name| NumericDate::read(claims.get(name)?.as_f64()?).map(|date| date.time);
    let check_clocks = "check this machine's clock and the provider's, or raise `clock_skew`";
    match code {
        Code::TokenNotYetValid => Some(format!(
            "the token is from {} in the future; {check_clocks}",
            clock::span(time("nbf").max(time("iat"))? - now)
        )),
        Code::TokenExpired => {
            let late = now - time("exp")?;
            (late <= DRIFT_SECONDS).then(|| {
                format!(
                    "the token expired only {} ago; if it is new, {check_clocks}",
                    clock::span(late)
                )
            })
        }
        _ => None,
    }
}
