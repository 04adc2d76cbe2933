//! A token that shows what the settings must be. Nothing in it is verified.

use std::collections::BTreeMap;

use url::Url;

use super::draft::{Draft, SECRET_VARIABLE};
use super::name_lists::{self, GROUP_WORDS, ROLE_WORDS};
use super::recognise;
use crate::base::clock;
use crate::cli::{Failure, Result};
use crate::explain::{hints, printable};
use crate::tenant::preset::{Preset, Quirk};
use crate::tenant::{ClaimMapping, other_subject_claim};
use crate::token::{ClaimPath, Claims, Jws, id_token_mark};

/// Audiences that a provider gives to tokens for other APIs too.
const SHARED_AUDIENCES: [&str; 7] = [
    "account",
    "api://default",
    "32555940559.apps.googleusercontent.com",
    "https://management.azure.com",
    "https://management.core.windows.net",
    "https://kubernetes.default.svc",
    "https://kubernetes.default.svc.cluster.local",
];

/// A token as its header and claims, with what the user should be told about it.
pub struct Sample {
    pub claims: Claims,
    pub header_type: Option<String>,
    pub is_signed_with_secret: bool,
    pub warnings: Vec<String>,
}

impl Sample {
    pub fn read(token: &str) -> Result<Self> {
        if token == "null" {
            return Err(unusable(
                "it is the word null, so the call that was to give a token has failed",
            ));
        }
        if !Jws::resembles(token) {
            return Err(unusable(hints::not_a_jwt(token)));
        }
        let token = Jws::parse(token).map_err(|refusal| unusable(&refusal.detail))?;
        if let Some(hint) = hints::graph_token(&token.header, &token.unverified_claims) {
            return Err(unusable(&hint));
        }
        Ok(Self {
            header_type: token.header.string("typ").map(String::from),
            is_signed_with_secret: token.algorithm.is_hmac(),
            claims: token.unverified_claims,
            warnings: Vec::new(),
        })
    }

    /// Fills in what the flags have left open.
    pub fn complete(&mut self, draft: &mut Draft) -> Result<()> {
        let issuer = self
            .claims
            .string("iss")
            .ok_or_else(|| unusable("the token names no issuer"))?
            .to_owned();
        if draft.provider.is_empty() {
            draft.provider = recognise::provider_of(&issuer, &self.claims).name.into();
        }
        // The settings' own error names an unknown preset.
        let Some(preset) = Preset::named(&draft.provider) else { return Ok(()) };
        if draft.issuer.is_empty() {
            draft.issuer = written_issuer(&issuer, preset);
        }
        self.choose_audience(draft, preset)?;
        self.find_keys(draft, preset);
        self.require_owner(draft, preset);
        self.admit_its_kind(draft, preset);
        self.find_subject(draft, preset);
        self.find_roles_and_groups(draft, preset);
        self.warn_of_binding();
        self.warn_of_expiry();
        Ok(())
    }

    fn choose_audience(&mut self, draft: &mut Draft, preset: &Preset) -> Result<()> {
        let mut places = preset.audience.iter().chain(preset.client).chain(&["client_id", "azp"]);
        let has_audience = |claim: &&&str| {
            self.claims
                .list(claim)
                .any(|found| draft.audience.is_empty() || found == draft.audience)
        };
        let Some(claim) = places.find(has_audience) else {
            return Err(unusable(
                "the token names no audience or client, or not the one in --audience. Have the provider add this API's as `aud`",
            ));
        };
        if !preset.audience.contains(claim) {
            draft.set("claims.audience", *claim);
            self.warnings.push(format!("the audience is looked for in `{claim}`, so every token of that client passes, whatever API it was meant for"));
        }
        let named: Vec<_> = self.claims.list(claim).map(String::from).collect();
        if draft.audience.is_empty() {
            // Beside the API's, some providers list the client's own id. Zitadel names the project in its roles.
            let client = self.claims.identifier(preset.client);
            let has_roles =
                |audience: &str| ClaimMapping::zitadel_roles_of(audience).is_in(&self.claims);
            let own = named
                .iter()
                .filter(|audience| !is_shared(audience, &draft.issuer))
                .min_by_key(|audience| (!has_roles(audience), client.as_deref() == Some(audience)));
            draft.audience = own.or(named.first()).cloned().unwrap_or_default();
            if named.iter().filter(|audience| !is_shared(audience, &draft.issuer)).count() > 1 {
                self.warnings.push(format!(
                    "the token is for {named:?}; --audience chooses another of them"
                ));
            }
        }
        if is_shared(&draft.audience, &draft.issuer) {
            self.warnings.push(format!(
                "others share the audience {:?}, so their tokens would pass here too. Give this API an audience of its own at the provider, and set `audience` to it",
                draft.audience
            ));
        }
        Ok(())
    }

    fn find_keys(&mut self, draft: &mut Draft, preset: &Preset) {
        if self.is_signed_with_secret {
            if draft.more.remove("jwks_url").or(draft.more.remove("discovery_url")).is_some() {
                self.warnings.push(
                    "the URL of the keys is left out, since no published key can verify this token"
                        .into(),
                );
            }
            draft.set("secret", BTreeMap::from([("env", SECRET_VARIABLE)]));
            self.warnings.push(format!(
                "the token is signed with a shared secret; put that in ${SECRET_VARIABLE}"
            ));
        }
        if preset.name == "kubernetes" && draft.issuer.contains("kubernetes.default") {
            self.warnings.push("the cluster gives its keys only with `ca_file` and `fetch_token`; docs/providers.md has the lines".into());
        }
        let flow = ["tfp", "acr"].into_iter().find_map(|claim| self.claims.string(claim));
        // It goes into a URL.
        let flow = flow.filter(|name| {
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        });
        if let ("azure-b2c", Some(flow)) = (preset.name, flow) {
            draft.require.entry("tfp".into()).or_insert(vec![flow.into()]);
            if let Some((directory, _)) =
                draft.issuer.split_once("/v2.0").filter(|_| !draft.issuer.contains("/tfp/"))
            {
                let url = format!("{directory}/{flow}/v2.0/.well-known/openid-configuration");
                draft.more.entry("discovery_url").or_insert(url.into());
            }
        }
    }

    /// At these providers, a stranger can get a token with the same issuer and audience.
    fn require_owner(&mut self, draft: &mut Draft, preset: &Preset) {
        if matches!(preset.name, "firebase" | "supabase") {
            self.warnings.push("every user of the project shares this audience, so where sign-up is open, anyone gets in; have the policy ask for a role".into());
        }
        let claims: &[&str] = match preset.name {
            "google" => &["hd", "sub"],
            "clerk" | "auth0" => &["org_id", "/o/id"],
            _ => preset.must_require_one_of,
        };
        if claims.iter().any(|claim| draft.require.contains_key(*claim)) {
            return;
        }
        let value_of = |claim: &&str| {
            Some(((*claim).to_owned(), vec![ClaimPath::new(*claim).texts(&self.claims).pop()?]))
        };
        draft.require.extend(claims.iter().find_map(value_of));
    }

    /// The defaults refuse ID tokens and anonymous users, unless `require` asks for them.
    fn admit_its_kind(&mut self, draft: &mut Draft, preset: &Preset) {
        if let Some((claim, value)) = id_token_mark(&self.claims) {
            draft.require.entry(claim.into()).or_insert(vec![value.into()]);
            self.warnings.push("this is an ID token, so the settings take only those. An API should get access tokens".into());
        }
        for (claim, value) in preset.excluded {
            if ClaimPath::new(*claim).texts(&self.claims).iter().any(|found| found == value) {
                draft.require.entry((*claim).into()).or_insert(vec![(*value).into()]);
                self.warnings.push(format!("the token's `{claim}` is {value:?}, which the preset refuses, so `require` now takes only such tokens"));
            }
        }
    }

    fn find_subject(&self, draft: &mut Draft, preset: &Preset) {
        let has_usual = self
            .claims
            .identifier(preset.subject)
            .or(self.claims.identifier(preset.service_client))
            .is_some();
        if let (false, Some(claim)) = (has_usual, other_subject_claim(&self.claims)) {
            draft.set("claims.subject", claim);
        }
    }

    fn find_roles_and_groups(&mut self, draft: &mut Draft, preset: &Preset) {
        // These presets work out for themselves whose roles count.
        let knows_roles = matches!(
            preset.quirk,
            Quirk::RolesPerAudience | Quirk::RolesAsKeys | Quirk::OrganisationRoles
        );
        let role_words: &[&str] = if knows_roles { &[] } else { &ROLE_WORDS };
        for (key, usual, words) in [
            ("claims.roles", preset.roles, role_words),
            ("claims.groups", preset.groups, &GROUP_WORDS),
        ] {
            let (self_made, found): (Vec<_>, Vec<_>) = name_lists::find(&self.claims, words)
                .into_iter()
                .partition(|path| path.as_str().starts_with("custom:"));
            for path in self_made {
                self.warnings.push(format!("`{path}` is not read, since Cognito lets users write their custom attributes; if yours cannot, add it to `{key}`"));
            }
            if found.iter().any(|path| self.has_commas(path)) {
                draft.set("claims.separator", ",");
            }
            let others: Vec<_> =
                found.iter().map(ClaimPath::as_str).filter(|path| !usual.contains(path)).collect();
            let is_replaced = |name: &&str| {
                found.iter().any(|path| path.takes_every_item() && path.starts_at(name))
            };
            if !others.is_empty() {
                self.warnings.push(format!("`{key}` has {others:?} by their names alone. Remove any that users can write themselves, or that means something else"));
                draft.set(
                    key,
                    usual
                        .iter()
                        .copied()
                        .filter(|name| !is_replaced(name))
                        .chain(others)
                        .collect::<Vec<_>>(),
                );
            }
        }
    }

    /// The commas of an LDAP name separate nothing.
    fn has_commas(&self, path: &ClaimPath) -> bool {
        let mut has_commas = false;
        path.follow(&self.claims, |value| {
            has_commas |=
                value.as_str().is_some_and(|text| text.contains(',') && !text.contains(['=', '[']));
        });
        has_commas && !path.takes_every_item()
    }

    fn warn_of_binding(&mut self) {
        if self.claims.get("cnf").is_some() {
            self.warnings.push("the token is bound to its holder, so it passes only with a DPoP proof, or with its certificate and [client_certificates]".into());
        }
    }

    fn warn_of_expiry(&mut self) {
        let expiry = self.claims.get("exp").and_then(serde_json::Value::as_i64);
        if expiry.is_some_and(|expiry| expiry < clock::now()) {
            self.warnings.push("the token has expired, so try the gateway with a new one".into());
        }
    }
}

pub fn unusable(cause: &str) -> Failure {
    Failure::Usage(format!(
        "no settings would take this token; nothing was written\n  {}",
        printable(cause)
    ))
}

/// The spelling that has a discovery document.
fn written_issuer(issuer: &str, preset: &Preset) -> String {
    if let (true, Some(first)) = (preset.same_issuer.contains(&issuer), preset.same_issuer.first())
    {
        return (*first).to_owned();
    }
    let adfs = issuer.strip_prefix("http://").and_then(|rest| rest.strip_suffix("/services/trust"));
    match adfs {
        Some(rest) if preset.quirk == Quirk::AdfsAccessTokenIssuer => format!("https://{rest}"),
        _ => issuer.to_owned(),
    }
}

/// The provider's own URLs, and a repository owner's page, are what a token gets that asked for none.
fn is_shared(audience: &str, issuer: &str) -> bool {
    let audience = audience.trim_end_matches('/');
    let is_providers = Url::parse(issuer).is_ok()
        && audience
            .strip_prefix(issuer.trim_end_matches('/'))
            .is_some_and(|rest| ["", "/userinfo", "/resources", "/api/v2"].contains(&rest));
    is_providers
        || SHARED_AUDIENCES.contains(&audience)
        || audience.strip_prefix("https://github.com/").is_some_and(|owner| !owner.contains('/'))
}
