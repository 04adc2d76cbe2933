//! The presets, as data. docs/providers.md says what each rests on.

use super::defaults::{ClientAssertion, OfflineAccess, Preset, Quirk, RefreshTokens};

const fn by_scope(offline_access: OfflineAccess, help: &'static str) -> RefreshTokens {
    RefreshTokens { offline_access, params: &[], help }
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
    reads_first_audience_claim: false,
    attributes: &[],
    service_client: &[],
    require: &[],
    excluded: &[],
    claim_aliases: &[],
    must_require_one_of: &[],
    shared_audiences: &[],
    same_issuer: &[],
    id_token_aliases: &[],
    bearers_resemble_id_tokens: false,
    keys_url: None,
    token_header: None,
    login_scopes: &["profile", "email"],
    lists_all_scopes: true,
    userinfo: false,
    account_prompt: "login",
    client_assertion: ClientAssertion::ForEndpoint,
    signals_document: "ssf-configuration",
    refresh_tokens: by_scope(
        OfflineAccess::Needed,
        "let the client use the refresh_token grant and the offline_access scope; some providers also need `params = { prompt = \"consent\" }`",
    ),
    quirk: Quirk::None,
};

pub static PRESETS: [Preset; 22] = [
    GENERIC,
    Preset {
        name: "adfs",
        subject: &["sub", "upn", "unique_name"],
        client: &["appid"],
        groups: &["group"],
        service_client: &["appid"],
        lists_all_scopes: false,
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
        client_assertion: ClientAssertion::ForIssuerWithSlash,
        quirk: Quirk::AudienceParameter,
        ..GENERIC
    },
    Preset {
        name: "authelia",
        service_client: &["client_id"],
        login_scopes: &["profile", "email", "groups"],
        userinfo: true,
        refresh_tokens: by_scope(
            OfflineAccess::Needed,
            "give the client the offline_access scope and the refresh_token grant",
        ),
        ..GENERIC
    },
    Preset {
        name: "authentik",
        bearers_resemble_id_tokens: true,
        refresh_tokens: by_scope(
            OfflineAccess::Needed,
            "add the offline_access scope mapping to the provider",
        ),
        ..GENERIC
    },
    Preset {
        name: "azure-b2c",
        email: &["email", "/emails/0"],
        claim_aliases: &[("tfp", "acr")],
        lists_all_scopes: false,
        quirk: Quirk::TimesAsStrings,
        ..GENERIC
    },
    Preset {
        name: "clerk",
        // A session token has no `aud`, and its `azp` is the origin of the page that got it.
        audience: &["aud", "azp", "client_id"],
        reads_first_audience_claim: true,
        excluded: &[("sts", "pending")],
        claim_aliases: &[("org_id", "/o/id")],
        keys_url: Some("{issuer}/.well-known/jwks.json"),
        quirk: Quirk::OrganisationRoles,
        ..GENERIC
    },
    Preset {
        name: "cloudflare-access",
        client: &["common_name"],
        service_client: &["common_name"],
        groups: &["/custom/groups"],
        require: &[("type", "app")],
        keys_url: Some("{issuer}/cdn-cgi/access/certs"),
        token_header: Some("cf-access-jwt-assertion"),
        quirk: Quirk::EmptyServiceSubject,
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
        quirk: Quirk::LogoutUri,
        ..GENERIC
    },
    Preset {
        name: "dex",
        bearers_resemble_id_tokens: true,
        login_scopes: &["profile", "email", "groups"],
        refresh_tokens: by_scope(
            OfflineAccess::Needed,
            "use a connector that can refresh; SAML cannot",
        ),
        ..GENERIC
    },
    Preset {
        name: "entra",
        subject: &["oid"],
        client: &["azp", "appid"],
        token_id: &["uti"],
        lists_all_scopes: false,
        account_prompt: "select_account",
        client_assertion: ClientAssertion::WithCertificate,
        quirk: Quirk::EntraDirectories,
        ..GENERIC
    },
    Preset {
        name: "firebase",
        attributes: &[
            ("sign_in_provider", "/firebase/sign_in_provider"),
            ("firebase_tenant", "/firebase/tenant"),
        ],
        excluded: &[("firebase.sign_in_provider", "anonymous")],
        bearers_resemble_id_tokens: true,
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
        name: "gitlab-ci",
        email: &["user_email"],
        groups: &["groups_direct"],
        attributes: &[
            ("project_path", "project_path"),
            ("namespace_path", "namespace_path"),
            ("ref", "ref"),
            ("ref_type", "ref_type"),
            ("ref_protected", "ref_protected"),
            ("environment", "environment"),
        ],
        must_require_one_of: &["project_path", "project_id", "namespace_path", "namespace_id"],
        ..GENERIC
    },
    Preset {
        name: "google",
        signals_document: "risc-configuration",
        bearers_resemble_id_tokens: true,
        account_prompt: "select_account",
        same_issuer: &["https://accounts.google.com", "accounts.google.com"],
        refresh_tokens: RefreshTokens {
            offline_access: OfflineAccess::Rejected,
            params: &[("access_type", "offline"), ("prompt", "consent")],
            help: "keep access_type=offline and prompt=consent in `params`",
        },
        ..GENERIC
    },
    Preset {
        name: "google-iap",
        attributes: &[("hd", "hd"), ("access_levels", "/google/access_levels")],
        keys_url: Some("https://www.gstatic.com/iap/verify/public_key-jwk"),
        token_header: Some("x-goog-iap-jwt-assertion"),
        quirk: Quirk::ProjectInAudience,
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
        name: "supabase",
        login_id: &["session_id"],
        // Never `user_metadata`, which users write themselves.
        roles: &["role", "user_role", "/app_metadata/role", "/app_metadata/roles"],
        groups: &["/app_metadata/groups"],
        attributes: &[("aal", "aal")],
        excluded: &[("is_anonymous", "true")],
        keys_url: Some("{issuer}/.well-known/jwks.json"),
        refresh_tokens: by_scope(
            OfflineAccess::NotNeeded,
            "let the client use the refresh_token grant",
        ),
        ..GENERIC
    },
    Preset {
        name: "zitadel",
        account_prompt: "select_account",
        client_assertion: ClientAssertion::ForIssuer,
        roles: &["urn:zitadel:iam:org:project:roles"],
        quirk: Quirk::RolesAsKeys,
        ..GENERIC
    },
];

impl Preset {
    pub fn named(name: &str) -> Option<&'static Self> {
        PRESETS.iter().find(|preset| preset.name.eq_ignore_ascii_case(&name.replace('_', "-")))
    }
}
