//! What each provider does differently, as data. A tenant's own settings override all of it.

use crate::token::Claims;

type Names = &'static [&'static str];

/// The defaults for one kind of provider, which `provider` selects.
pub struct Preset {
    pub name: &'static str,
    // Where each part of an identity is. For single values, the first claim present counts.
    pub subject: Names,
    pub client: Names,
    pub token_id: Names,
    pub login_id: Names,
    pub roles: Names,
    pub groups: Names,
    pub scopes: Names,
    pub email: Names,
    pub audience: Names,
    pub attributes: &'static [(&'static str, &'static str)],
    /// Names the caller of a service token that has no subject.
    pub service_client: Names,
    /// Default for `require`.
    pub require: &'static [(&'static str, &'static str)],
    /// A `require` on the first claim falls back on the second.
    pub claim_aliases: &'static [(&'static str, &'static str)],
    /// Where anyone can get a token for any audience, `require` must name one of these.
    pub must_require_one_of: Names,
    /// Audiences that the provider gives to unrelated clients too.
    pub shared_audiences: Names,
    /// Spellings that name the same issuer.
    pub same_issuer: Names,
    /// An ID token that lacks the first claim has its value in the second.
    pub id_token_aliases: &'static [(&'static str, &'static str)],
    pub refresh_tokens: RefreshTokens,
    pub quirk: Quirk,
}

/// How a browser login asks for a refresh token.
pub struct RefreshTokens {
    pub offline_access: OfflineAccess,
    pub params: &'static [(&'static str, &'static str)],
    /// What to change when none arrives.
    pub help: &'static str,
}

/// What a provider makes of the `offline_access` scope.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OfflineAccess {
    Needed,
    NotNeeded,
    Rejected,
}

const fn by_scope(offline_access: OfflineAccess, help: &'static str) -> RefreshTokens {
    RefreshTokens { offline_access, params: &[], help }
}

/// A provider's behaviour that takes code, and not only other claim names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quirk {
    None,
    /// `tid` must agree with `iss`, and all directories share the `common` discovery document.
    EntraDirectories,
    /// Access tokens name `http://{host}/adfs/services/trust` as their issuer.
    AdfsAccessTokenIssuer,
    /// Each audience has roles at `/resource_access/{audience}/roles`.
    RolesPerAudience,
    /// Roles are the keys of an object, and each audience has its own.
    RolesAsKeys,
    TimesAsStrings,
    /// Without an `audience` parameter at login, the access token is opaque.
    AudienceParameter,
}

pub const GENERIC: Preset = Preset {
    name: "generic",
    subject: &["sub"],
    client: &["client_id", "azp"],
    token_id: &["jti"],
    login_id: &["sid"],
    roles: &["roles", "role"],
    groups: &["groups"],
    scopes: &["scope", "scp"],
    email: &["email"],
    audience: &["aud"],
    attributes: &[],
    service_client: &[],
    require: &[],
    claim_aliases: &[],
    must_require_one_of: &[],
    shared_audiences: &[],
    same_issuer: &[],
    id_token_aliases: &[],
    refresh_tokens: by_scope(
        OfflineAccess::Needed,
        "let the client use the refresh_token grant and the offline_access scope; some providers also need `params = { prompt = \"consent\" }`",
    ),
    quirk: Quirk::None,
};

pub static PRESETS: [Preset; 13] = [
    GENERIC,
    Preset {
        name: "adfs",
        subject: &["sub", "upn", "unique_name"],
        client: &["appid"],
        groups: &["group"],
        service_client: &["appid"],
        quirk: Quirk::AdfsAccessTokenIssuer,
        ..GENERIC
    },
    Preset {
        name: "auth0",
        roles: &["roles", "permissions"],
        refresh_tokens: by_scope(
            OfflineAccess::Needed,
            "turn on Allow Offline Access in the API's settings",
        ),
        quirk: Quirk::AudienceParameter,
        ..GENERIC
    },
    Preset {
        name: "azure-b2c",
        email: &["email", "/emails/0"],
        claim_aliases: &[("tfp", "acr")],
        quirk: Quirk::TimesAsStrings,
        ..GENERIC
    },
    Preset {
        name: "cognito",
        login_id: &["origin_jti"],
        groups: &["cognito:groups"],
        audience: &["aud", "client_id"],
        require: &[("token_use", "access")],
        refresh_tokens: by_scope(
            OfflineAccess::Rejected,
            "let the app client use the authorization code grant",
        ),
        ..GENERIC
    },
    Preset {
        name: "entra",
        subject: &["oid"],
        client: &["azp", "appid"],
        token_id: &["uti"],
        quirk: Quirk::EntraDirectories,
        ..GENERIC
    },
    Preset {
        name: "github-actions",
        attributes: &[
            ("repository", "repository"),
            ("ref", "ref"),
            ("environment", "environment"),
            ("workflow", "workflow"),
        ],
        must_require_one_of: &[
            "repository",
            "repository_id",
            "repository_owner",
            "repository_owner_id",
        ],
        ..GENERIC
    },
    Preset {
        name: "google",
        same_issuer: &["https://accounts.google.com", "accounts.google.com"],
        refresh_tokens: RefreshTokens {
            offline_access: OfflineAccess::Rejected,
            params: &[("access_type", "offline"), ("prompt", "consent")],
            help: "keep access_type=offline and prompt=consent in `params`",
        },
        ..GENERIC
    },
    Preset { name: "identityserver", service_client: &["client_id"], ..GENERIC },
    Preset {
        name: "keycloak",
        login_id: &["sid", "session_state"],
        roles: &["/realm_access/roles"],
        // Not `azp`: a user's token has that too, and may also lack `sub`.
        service_client: &["client_id", "clientId"],
        shared_audiences: &["account"],
        // With that scope, the login would outlive the user's session at Keycloak.
        refresh_tokens: by_scope(
            OfflineAccess::NotNeeded,
            "turn on Use refresh tokens in the client's advanced settings",
        ),
        quirk: Quirk::RolesPerAudience,
        ..GENERIC
    },
    Preset {
        name: "kubernetes",
        attributes: &[
            ("namespace", "/kubernetes.io/namespace"),
            ("service_account", "/kubernetes.io/serviceaccount/name"),
        ],
        ..GENERIC
    },
    Preset {
        name: "okta",
        subject: &["uid"],
        client: &["cid", "client_id"],
        service_client: &["cid"],
        id_token_aliases: &[("uid", "sub")],
        refresh_tokens: by_scope(
            OfflineAccess::Needed,
            "allow the Refresh Token grant type for the app",
        ),
        ..GENERIC
    },
    Preset {
        name: "zitadel",
        roles: &["urn:zitadel:iam:org:project:roles"],
        quirk: Quirk::RolesAsKeys,
        ..GENERIC
    },
];

impl Preset {
    pub fn complete_id_token(&self, claims: Claims) -> Claims {
        self.id_token_aliases.iter().fold(claims, |claims, (wanted, source)| {
            match (claims.get(wanted), claims.get(source).cloned()) {
                (None, Some(value)) => claims.with(wanted, value),
                _ => claims,
            }
        })
    }

    /// Where access tokens have what ID tokens and logout tokens call `sub`.
    pub fn claim_for_sub(&self) -> &'static str {
        let alias = self.id_token_aliases.iter().find(|(_, source)| *source == "sub");
        alias.map_or("sub", |(name, _)| name)
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(&name.replace('_', "-")))
    }
}
