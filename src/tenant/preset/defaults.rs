//! What a preset can say about a provider.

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
    /// The later ones count only in a token that lacks the earlier.
    pub reads_first_audience_claim: bool,
    pub attributes: &'static [(&'static str, &'static str)],
    /// Names the caller of a service token that has no subject.
    pub service_client: Names,
    /// Default for `require`.
    pub require: &'static [(&'static str, &'static str)],
    /// Values that are refused unless `require` names their claim.
    pub excluded: &'static [(&'static str, &'static str)],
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
    /// Its bearer tokens are ID tokens, or are made like them.
    pub bearers_resemble_id_tokens: bool,
    /// Where the keys are without discovery; `{issuer}` stands for the issuer.
    pub keys_url: Option<&'static str>,
    /// Default for `token_header`.
    pub token_header: Option<&'static str>,
    /// What a login asks for by default, beside `openid` and `offline_access`.
    pub login_scopes: Names,
    /// Whether discovery's `scopes_supported` has every scope that works.
    pub lists_all_scopes: bool,
    /// Default for `login.userinfo`.
    pub userinfo: bool,
    /// The `prompt` that lets a user who is logged in choose another account.
    pub account_prompt: &'static str,
    pub client_assertion: ClientAssertion,
    /// The well-known name of its Shared Signals document.
    pub signals_document: &'static str,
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

/// What a provider wants of the assertion in `private_key_jwt`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientAssertion {
    ForEndpoint,
    ForIssuer,
    ForIssuerWithSlash,
    /// For the endpoint, signed with PS256, and naming the key by its certificate.
    WithCertificate,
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
    /// The logout endpoint takes `logout_uri`, and none of the standard's parameters.
    LogoutUri,
    /// Any user may found an organisation, so a role in one counts only where `require` names it.
    OrganisationRoles,
    /// A service's token has an empty `sub`.
    EmptyServiceSubject,
    /// All customers share the issuer, and the audience names their project.
    ProjectInAudience,
}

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
}
