//! The names that a credential can be revoked by, under every reading of it.

use compact_str::CompactString;
use smallvec::SmallVec;

use super::TenantSettings;
use super::claim_reader::{ClaimReader, first_readable};
use crate::base::encoding::{Digest, base64url};
use crate::refusal::trace::Trace;
use crate::token::{ClaimPath, Claims, VerifiedToken};

type Few = SmallVec<[CompactString; 1]>;

/// What revocations know a credential by, beside its tenant.
pub struct Identifiers {
    /// Of what was signed. No setting changes it.
    pub digest: Digest,
    /// The profile's subject, then any other that the token has as an access token or an ID token.
    pub subjects: Few,
    /// The id by the tenant's `claims.token_id`, then the preset's if that is another.
    pub token_ids: Few,
    /// What a logout ends: the id by the tenant's `claims.login_id`.
    pub login_id: Option<CompactString>,
    /// The token's `sid` and the preset's login id, where those are others.
    pub other_login_ids: Few,
    pub clients: Few,
    /// Verified or not, since they only ever take access away.
    pub emails: Few,
    /// What the provider's logout tokens call the user, unless that is always the subject.
    pub sub: Option<CompactString>,
}

impl Identifiers {
    /// `token` is as it was signed, and `subject` is what its profile says.
    pub(super) fn read(token: &VerifiedToken, subject: &str, settings: &TenantSettings) -> Self {
        let (claims, mapping, preset) = (token.claims(), &settings.mapping, settings.preset);
        let login_id = settings.login_id_in(claims);
        let mut other_login_ids = all_in(&mapping.login_id, &[preset.login_id, &["sid"]], claims);
        other_login_ids.retain(|id| Some(id.as_str()) != login_id.as_deref());

        // A token without `sub` has no other name than its subject.
        let sub = claims.identifier(&[preset.claim_for_sub(), "sub"]).unwrap_or(subject.into());
        Self {
            digest: *token.digest(),
            subjects: subjects(claims, subject, settings),
            token_ids: token_ids(token, settings),
            login_id: login_id.map(Into::into),
            other_login_ids,
            clients: clients(claims, settings),
            emails: all_in(&mapping.email, &[&["email"]], claims),
            sub: (sub != subject || !settings.subject_is_sub()).then(|| sub.into()),
        }
    }

    pub fn has_login_id(&self) -> bool {
        self.login_id.is_some() || !self.other_login_ids.is_empty()
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &str> {
        let lists =
            [&self.subjects, &self.token_ids, &self.other_login_ids, &self.clients, &self.emails];
        lists.into_iter().flatten().chain(&self.login_id).chain(&self.sub).map(AsRef::as_ref)
    }
}

fn token_ids(token: &VerifiedToken, settings: &TenantSettings) -> Few {
    let (claims, paths) = (token.claims(), &settings.mapping.token_id);
    // The two kinds of id are told apart, so that a `jti` cannot pose as another token's digest.
    let spelt = |id: Option<&str>| match id {
        Some(id) => ["id:", id].concat(),
        None => format!("sha256:{}", base64url(token.digest())),
    };
    let (own, presets) =
        (first_readable(paths, claims), claims.identifier(settings.preset.token_id));
    let other = (own.as_deref() != presets.as_deref()).then(|| spelt(presets.as_deref()));
    // Format 1 read fewer kinds of path, and revoked a token whose id it could not find by its digest.
    let by_digest =
        paths.iter().any(|path| path.as_str().contains(['.', '/'])).then(|| spelt(None));
    distinct([spelt(own.as_deref())].into_iter().chain(other).chain(by_digest))
}

fn subjects(claims: &Claims, subject: &str, settings: &TenantSettings) -> Few {
    if settings.preset.id_token_aliases.is_empty() {
        return distinct([subject]);
    }
    let mut subjects = vec![subject.to_owned()];
    for claims in [claims, &settings.preset.complete_id_token(claims.clone())] {
        let mut reader =
            ClaimReader { claims, has_groups_from_graph: false, trace: &mut Trace::off() };
        subjects.extend(settings.mapping.subject_of(&mut reader));
    }
    distinct(subjects)
}

/// An ID token names its client in `aud`, and nothing need show that a token is one.
fn clients(claims: &Claims, settings: &TenantSettings) -> Few {
    let named = all_in(&settings.mapping.client, &[settings.preset.client, &["azp"]], claims);
    let may_be_client = |audience: &str| {
        let (all, apis) = (&settings.id_rules.audiences, &settings.rules.audiences);
        let is_in = |list: &[String]| list.iter().any(|known| known == audience);
        is_in(all) && (named.is_empty() || !is_in(apis))
    };
    let audiences = claims.list("aud").filter(|audience| may_be_client(audience));
    distinct(named.iter().cloned().chain(audiences.map(Into::into)))
}

/// What the usual claims say counts too, so that changing a setting undoes no revocation.
fn all_in(configured: &[ClaimPath], usual: &[&[&str]], claims: &Claims) -> Few {
    let configured = configured.iter().flat_map(|path| path.texts(claims)).map(CompactString::from);
    let usual = usual.iter().copied().flatten().flat_map(|name| claims.list(name));
    distinct(configured.chain(usual.map(Into::into)).take(crate::base::limits::IDS_PER_TOKEN))
}

fn distinct(names: impl IntoIterator<Item: Into<CompactString>>) -> Few {
    let mut kept = Few::new();
    for name in names.into_iter().map(Into::into) {
        if !name.is_empty() && !kept.contains(&name) {
            kept.push(name);
        }
    }
    kept
}
