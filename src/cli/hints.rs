//! Guesses at what went wrong with a token, from claims that may be unverified. For operators only.

use crate::base::clock::{self, UnixTime};
use crate::base::issuer::gateway_issuer;
use crate::gate::Gate;
use crate::refusal::Code;
use crate::tenant::issuer::{IssuerPattern, canonical};
use crate::token::{Claims, Jws, NumericDate};

const GRAPH_AUDIENCES: [&str; 2] =
    ["00000003-0000-0000-c000-000000000000", "https://graph.microsoft.com"];
/// A token that misses by more than this is old, not a victim of clocks.
const DRIFT_SECONDS: i64 = 600;

pub fn for_token(token: &str, refused: Option<Code>, gate: &Gate, now: UnixTime) -> Vec<String> {
    let Some(code) = refused.filter(|code| code.status() == http::StatusCode::UNAUTHORIZED) else {
        return Jws::peek(token)
            .and_then(|(_, claims)| id_token_that_passes(&claims))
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
        graph_token(&header, &claims),
        matches!(code, Code::AudienceMismatch | Code::ClaimInvalid)
            .then(|| id_token(&claims))
            .flatten(),
        (code == Code::IssuerUnknown).then(|| near_issuer(claims.string("iss")?, gate)).flatten(),
        clock_drift(code, &claims, now),
    ];
    hints.into_iter().flatten().collect()
}

fn not_a_jwt(token: &str) -> &'static str {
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

fn graph_token(header: &Claims, claims: &Claims) -> Option<String> {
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
fn id_token_that_passes(claims: &Claims) -> Option<String> {
    let sign =
        ["at_hash", "c_hash", "nonce"].into_iter().find(|name| claims.get(name).is_some())?;
    Some(format!(
        "this looks like an ID token, since it has `{sign}`, and it is taken as a bearer token. To take access tokens only, `require` a claim that only they have, such as `client_id` or `scope`"
    ))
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
            .flat_map(|table| table.issuers.iter().map(move |(issuer, _)| (&table.name, issuer)))
    };
    if let Some((name, value)) =
        configured().find_map(|(name, issuer)| Some((name, issuer.value_in(found)?)))
    {
        return Some(format!(
            "the issuer fits the template of `{name}`, but {value:?} is not in its `allowed`, or the provider does not know it"
        ));
    }
    let is_entra = |issuer: &str| {
        issuer.contains("//sts.windows.net/") || issuer.contains("//login.microsoftonline.com/")
    };
    let same_directory = |ours: &IssuerPattern| {
        is_entra(found)
            && is_entra(ours.as_str())
            && (ours.is_template() || ours.as_str().split('/').nth(3) == found.split('/').nth(3))
    };
    if let Some((name, _)) = configured().find(|(_, issuer)| same_directory(issuer)) {
        return Some(format!(
            "Entra has one issuer for v1 tokens and one for v2. Add {found:?} to the `issuer` of `{name}`"
        ));
    }
    let nearest = crate::files::diagnostic::nearest(
        canonical(found),
        configured().map(|(_, issuer)| issuer.as_str()),
    )?;
    let (name, _) = configured().find(|(_, issuer)| issuer.as_str() == nearest)?;
    Some(format!(
        "the token's issuer {found:?} nearly matches that of `{name}`, {nearest:?}. If they are the same provider, list both spellings"
    ))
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
