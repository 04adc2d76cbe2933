//! Which provider a token is from. Hosted ones go by their issuer, and the rest by their claims.

use url::Url;

use crate::tenant::preset::{GENERIC, Preset};
use crate::token::Claims;

/// Each domain stands for the hosts under it too.
const BY_DOMAIN: [(&str, &str); 19] = [
    ("accounts.google.com", "google"),
    ("auth0.com", "auth0"),
    ("b2clogin.com", "azure-b2c"),
    ("ciamlogin.com", "entra"),
    ("clerk.accounts.dev", "clerk"),
    ("cloud.google.com", "google-iap"),
    ("gitlab.com", "gitlab-ci"),
    ("login.microsoftonline.com", "entra"),
    ("login.microsoftonline.us", "entra"),
    ("okta-emea.com", "okta"),
    ("okta.com", "okta"),
    ("oktapreview.com", "okta"),
    ("securetoken.google.com", "firebase"),
    ("sts.windows.net", "entra"),
    ("supabase.co", "supabase"),
    ("token.actions.githubusercontent.com", "github-actions"),
    ("zitadel.cloud", "zitadel"),
    ("cloudflareaccess.com", "cloudflare-access"),
    ("kubernetes.default.svc", "kubernetes"),
];

/// A token that has all of the claims is that provider's.
const BY_CLAIMS: [(&[&str], &str); 17] = [
    (&["kubernetes.io"], "kubernetes"),
    (&["project_path", "namespace_path"], "gitlab-ci"),
    (&["repository", "repository_owner"], "github-actions"),
    (&["firebase"], "firebase"),
    (&["realm_access"], "keycloak"),
    (&["resource_access"], "keycloak"),
    (&["cognito:groups"], "cognito"),
    (&["token_use", "origin_jti"], "cognito"),
    (&["tfp"], "azure-b2c"),
    (&["tid", "oid"], "entra"),
    (&["cid", "ver"], "okta"),
    (&["aal", "session_id"], "supabase"),
    (&["fva"], "clerk"),
    (&["federated_claims"], "dex"),
    (&["identity_nonce"], "cloudflare-access"),
    (&["gty"], "auth0"),
    (&["idp", "client_id", "auth_time"], "identityserver"),
];

const BY_PATH: [(&str, &str); 5] = [
    ("/realms/", "keycloak"),
    ("/application/o/", "authentik"),
    ("/adfs/", "adfs"),
    ("/auth/v1/", "supabase"),
    ("/dex/", "dex"),
];

pub fn provider_of(issuer: &str, claims: &Claims) -> &'static Preset {
    let name = by_domain(issuer, claims).or_else(|| by_claims(claims)).or_else(|| by_path(issuer));
    name.and_then(Preset::named).unwrap_or(&GENERIC)
}

fn by_domain(issuer: &str, claims: &Claims) -> Option<&'static str> {
    let url = Url::parse(issuer).ok();
    let host = url.as_ref().and_then(Url::host_str).unwrap_or(issuer);
    if host.starts_with("cognito-idp.") && host.ends_with(".amazonaws.com") {
        return Some("cognito");
    }
    let is_under = |domain: &str| {
        host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    let (_, name) = BY_DOMAIN.into_iter().find(|(domain, _)| is_under(domain))?;
    // These two also log people in, with tokens of the usual kind.
    match name {
        "gitlab-ci" => claims.get("project_path").map(|_| name),
        "cloudflare-access" => claims.get("type").map(|_| name),
        _ => Some(name),
    }
}

fn by_claims(claims: &Claims) -> Option<&'static str> {
    let starts_with =
        |claim, start| claims.string(claim).is_some_and(|value| value.starts_with(start));
    if claims.names().any(|name| name.starts_with("urn:zitadel:")) {
        return Some("zitadel");
    }
    if starts_with("acr", "goauthentik.io/") {
        return Some("authentik");
    }
    if starts_with("sub", "user_") && starts_with("sid", "sess_") {
        return Some("clerk");
    }
    if starts_with("sub", "auth0|") {
        return Some("auth0");
    }
    let has_all = |names: &[&str]| names.iter().all(|name| claims.get(name).is_some());
    BY_CLAIMS.into_iter().find(|(names, _)| has_all(names)).map(|(_, name)| name)
}

fn by_path(issuer: &str) -> Option<&'static str> {
    let path = format!("{}/", Url::parse(issuer).ok()?.path());
    BY_PATH.into_iter().find(|(part, _)| path.contains(part)).map(|(_, name)| name)
}
