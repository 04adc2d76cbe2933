//! Each stage's work on one request, for benches/stages.rs.

use std::hint::black_box;
use std::net::Ipv4Addr;

use futures_util::FutureExt;
use http::Method;

use super::fixture::{Fixture, admit, claims, headers_with, new_key};
use crate::base::encoding::sha256;
use crate::grant::Lineage;
use crate::mint::{MintMemo, MintRequest};
use crate::policy::{self, AccessRequest, Permit, PolicyMemo, Requester};
use crate::refusal::trace::Trace;
use crate::token::{Jws, SigningAlgorithm, VerifyingKey};

/// Calls `measure` with each stage's name and work.
pub fn each(mut measure: impl FnMut(&str, &mut dyn FnMut())) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (key, now) = (new_key(SigningAlgorithm::RS256), crate::base::clock::now());
    let mut claims = claims("alice", now);
    claims["padding"] = "x".repeat(200).into();
    let token = key.sign(&claims).unwrap();
    let (headers, (method, path)) = (headers_with(&token), (&Method::GET, "/orders/7"));
    let fixture = runtime.block_on(Fixture::new(&[&key]));
    let (gate, minter) = (fixture.reloaded(), &fixture.minter);
    let admission = runtime.block_on(admit(&gate, method, path, &headers, now)).unwrap();
    let (caller, upstream) = (admission.caller.as_ref().unwrap(), admission.upstream);
    let request = AccessRequest {
        route: admission.permit.route(),
        method,
        host: "",
        path,
        ip: Ipv4Addr::LOCALHOST.into(),
    };
    let public = VerifyingKey::public(&key.public, None).unwrap();

    runtime.block_on(admission.upstream_authorization(minter, now)).unwrap();
    measure("warm request: admit and credential", &mut || {
        let admission = admit(&gate, method, path, &headers, now).now_or_never().unwrap().unwrap();
        black_box(admission.upstream_authorization(minter, now).now_or_never().unwrap().unwrap());
    });
    measure("route", &mut || {
        assert!(
            gate.config
                .route_table
                .find(method, "", &policy::normalise(black_box(path)).unwrap())
                .is_ok()
        )
    });
    measure("digest", &mut || _ = black_box(sha256(token.as_bytes())));
    measure("parse", &mut || assert!(black_box(Jws::parse(&token)).is_ok()));
    measure("parse and verify RS256", &mut || {
        assert!(Box::new(Jws::parse(&token).unwrap()).verify(&public).is_ok())
    });
    measure("revocation look-up", &mut || {
        assert!(!gate.registry.revocations.cover(&Lineage::of(&caller.identity)))
    });
    measure("a new caller's decision", &mut || {
        assert!(
            Permit::decide(
                request,
                Some(Requester { identity: &caller.identity, memo: &PolicyMemo::default() }),
                &mut Trace::off()
            )
            .is_ok()
        );
    });
    measure("mint ES256", &mut || {
        let minted = minter.authorization(
            MintRequest {
                permit: &admission.permit,
                lineage: &caller.lineage,
                upstream: 0,
                audience: &upstream.audience,
            },
            &MintMemo::default(),
            now,
        );
        assert!(minted.unwrap().is_some());
    });
}
