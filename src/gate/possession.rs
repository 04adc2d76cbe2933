//! Whether whoever sends a bound token holds what it is bound to (RFC 9449 and RFC 8705).

use http::{HeaderMap, Method};

use super::token_place::TokenPlace;
use super::{Caller, Gate, Request, client_certificate};
use crate::base::clock::UnixTime;
use crate::base::encoding::{Digest, base64url};
use crate::base::limits;
use crate::config::CertificateSource;
use crate::refusal::bearer::{DPOP, dpop_token};
use crate::refusal::challenge::Demand;
use crate::refusal::trace::Trace;
use crate::refusal::{Code, Refusal};
use crate::tenant::Dpop;
use crate::token::{Proof, ProofRules, invalid_proof};

/// How a request arrived, which is what a proof of possession is checked against.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    /// Whatever a header overrides it with.
    pub method: &'a Method,
    /// Before it was normalised.
    pub path: &'a str,
    /// The SHA-256 of the client's certificate in the gateway's own TLS.
    pub certificate: Option<&'a Digest>,
    pub via_trusted_proxy: bool,
    /// Only for `explain`, which has no client.
    pub assumes_possession: bool,
}

impl Gate {
    /// On every request, whether or not its token was cached.
    pub(super) fn check_possession(
        &self,
        caller: &Caller,
        token: &str,
        request: Request<'_>,
        now: UnixTime,
        trace: &mut Trace,
    ) -> Result<(), Refusal> {
        let Some(binding) = caller.identity.binding() else { return Ok(()) };
        if request.arrival.assumes_possession {
            trace.note("proof", || "assumed, and not checked".into());
            return Ok(());
        }
        if let Some(wanted) = &binding.certificate {
            trace.note("proof", || {
                format!("the token needs the client certificate {}", base64url(wanted))
            });
            self.check_certificate(caller, wanted, request)?;
        }
        if let Some(thumbprint) = &binding.dpop_key {
            trace.note("proof", || {
                format!("the token needs a DPoP proof by the key {}", base64url(thumbprint))
            });
            let site = self.site(request.host);
            let rules = ProofRules {
                method: request.arrival.method,
                site: &site,
                path: request.arrival.path,
                token,
                thumbprint,
            };
            self.check_proof(caller, &rules, request, now)?;
        }
        trace.note("proof", || "good".into());
        Ok(())
    }

    pub fn in_callers_scheme(&self, refusal: Refusal, headers: &HeaderMap) -> Refusal {
        if self.config.takes_dpop && dpop_token(headers).is_some() {
            refusal.in_dpop_scheme()
        } else {
            refusal
        }
    }

    /// Whether these settings take a token with this binding, or with none, from this place.
    pub(super) fn check_binding_fits(
        &self,
        caller: &Caller,
        place: &TokenPlace,
    ) -> Result<(), Refusal> {
        let (dpop, binding) =
            (caller.identity.profile().tenant.settings.dpop, caller.identity.binding());
        let has_key = binding.is_some_and(|binding| binding.dpop_key.is_some());
        let has_certificate = binding.is_some_and(|binding| binding.certificate.is_some());
        if has_key && dpop == Dpop::Off {
            return Err(Code::ClaimInvalid
                .because("the token is bound to a DPoP key, and its tenant has `dpop` off"));
        }
        if has_certificate && self.config.server.client_certificates.is_none() {
            return Err(Code::ClaimInvalid.because("the token is bound to a certificate, which cannot be checked without `client_certificates`"));
        }
        let is_sent_as_dpop = matches!(place, TokenPlace::Dpop);
        let detail = if has_key && !is_sent_as_dpop {
            "the token is bound to a key; send it as `Authorization: DPoP`, with a proof"
        } else if !has_key && dpop == Dpop::Required {
            "this issuer's tokens must be bound to a DPoP key"
        } else if !has_key && is_sent_as_dpop {
            "the token is bound to no DPoP key; send it as `Authorization: Bearer`"
        } else {
            return Ok(());
        };
        if has_key {
            self.report_possible_theft(caller, detail);
        }
        Err(caller.owning(Code::ProofInvalid.because(detail)))
    }

    fn report_possible_theft(&self, caller: &Caller, why: &str) {
        if !self.is_dry_run {
            caller.report_possible_theft(why);
        }
    }

    fn check_proof(
        &self,
        caller: &Caller,
        rules: &ProofRules<'_>,
        request: Request<'_>,
        now: UnixTime,
    ) -> Result<(), Refusal> {
        let mut sent = request.headers.get_all(DPOP).iter();
        let checked = match (sent.next(), sent.next()) {
            (Some(only), None) => {
                Proof::check(only.to_str().unwrap_or_default(), rules, &caller.proof_key, now)
            }
            (None, _) => Err(invalid_proof("is missing: there is no `DPoP` header")),
            (Some(_), Some(_)) => {
                Err(invalid_proof("must be the only one, and there are several `DPoP` headers"))
            }
        };
        let proof =
            checked.inspect_err(|refusal| self.report_possible_theft(caller, &refusal.detail))?;
        if caller.identity.profile().tenant.settings.dpop_nonce {
            self.check_nonce(&proof, now)?;
        }
        self.seen_proofs.take_once(caller.user_mark(), &proof, now).inspect_err(|refusal| {
            if refusal.blames_credential() {
                self.report_possible_theft(caller, &refusal.detail);
            }
        })
    }

    /// A nonce is a time under the store's secret, so every replica takes it and none keeps it.
    fn check_nonce(&self, proof: &Proof, now: UnixTime) -> Result<(), Refusal> {
        let records = &self.registry.records;
        let made_at = proof.nonce.as_deref().and_then(|nonce| records.time_of_stamp(nonce));
        if made_at.is_some_and(|made_at| (now - made_at).abs() <= limits::NONCE_SECONDS) {
            return Ok(());
        }
        let refusal = Code::ProofInvalid.because(match proof.nonce {
            None => "the DPoP proof must have the nonce in `DPoP-Nonce`",
            Some(_) => "the DPoP proof's nonce is wrong or too old; use the one in `DPoP-Nonce`",
        });
        Err(refusal.demanding(records.stamp(now).map_or(Demand::Proof, Demand::Nonce)))
    }

    fn check_certificate(
        &self,
        caller: &Caller,
        wanted: &Digest,
        request: Request<'_>,
    ) -> Result<(), Refusal> {
        let found = match &self.config.server.client_certificates {
            Some(CertificateSource::Tls) => request.arrival.certificate.copied(),
            Some(CertificateSource::Header(name, form)) if request.arrival.via_trusted_proxy => {
                let mut values = request.headers.get_all(name).iter();
                let only = values.next().filter(|_| values.next().is_none());
                only.and_then(|value| client_certificate::digest_in(value.as_bytes(), *form))
            }
            _ => None,
        };
        let detail = match found {
            Some(found) if found == *wanted => return Ok(()),
            Some(_) => "the token is bound to another client certificate",
            None => {
                "the token is bound to a client certificate, and none came by TLS or from a trusted proxy"
            }
        };
        self.report_possible_theft(caller, detail);
        Err(Code::ProofInvalid.because(detail))
    }
}
