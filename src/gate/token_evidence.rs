//! What a refused token says of itself, for an operator who does not have the token.

use super::Gate;
use crate::refusal::{Code, Refusal};
use crate::token::Jws;

impl Gate {
    /// It reads the token a second time, so it is done only where a console will show it.
    pub(super) fn with_token_evidence(&self, mut refusal: Refusal, token: &str) -> Refusal {
        if !self.config.server.has_console()
            || !Jws::resembles(token)
            || !refusal.blames_credential()
        {
            return refusal;
        }
        let Some((header, claims)) = Jws::peek(token) else { return refusal };
        let tenant = refusal
            .notes
            .as_ref()
            .and_then(|notes| self.directory.tenant_named(notes.tenant.as_deref()?));
        // These are found only under a good signature, so the subject can be believed.
        let is_signed = matches!(
            refusal.code,
            Code::TokenExpired | Code::TokenNotYetValid | Code::AudienceMismatch
        );
        if is_signed
            && let Some(tenant) = tenant
            && let Some(subject) = tenant.settings.subject_in(&claims)
        {
            refusal = refusal.owned_by(&tenant.name, Some(&subject));
        }
        let (issuer, audience, key) = (claims.show("iss"), claims.show("aud"), header.show("kid"));
        refusal
            .with_evidence(format_args!("the token has iss {issuer}, aud {audience} and kid {key}"))
    }
}
