//! Tokens that are bound to a TLS client certificate (RFC 8705).

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::{TlsConnector, rustls};

use crate::support::*;

fn bound_to(certificate: &[u8]) -> Value {
    json!({ "cnf": { "x5t#S256": sha256_b64(certificate) } })
}

/// The status, or `None` if the handshake fails. `key` need not be the certificate's.
async fn over_tls(
    world: &World,
    pki: &Pki,
    version: &'static rustls::SupportedProtocolVersion,
    identity: Option<(&[u8], &Signer)>,
    token: &str,
) -> Option<u16> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(::pem::parse(&pki.authority).unwrap().into_contents().into()).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(roots);
    let config = match identity {
        None => builder.with_no_client_auth(),
        Some((certificate, key)) => {
            let key =
                provider.key_provider.load_private_key(key.pkcs8().try_into().unwrap()).unwrap();
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(
                vec![certificate.to_vec().into()],
                key,
            ))))
        }
    };
    let connector = TlsConnector::from(Arc::new(config));
    let mut stream = connector
        .connect("localhost".try_into().unwrap(), connect(&world.gateway.url).await)
        .await
        .ok()?;
    let request = format!(
        "GET / HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {token}\r\nConnection: close\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).await.ok()?;
    let mut answer = String::new();
    let _ = stream.read_to_string(&mut answer).await;
    answer.get(9..12)?.parse().ok()
}

#[tokio::test]
async fn the_gateways_own_tls_takes_any_certificate_whose_key_the_client_holds() {
    let (stage, pki) = (Stage::new().await, Pki::new());
    stage.site.write("chain.pem", &pki.certificate);
    stage.site.write("key.pem", &pki.key);
    let world = stage.start("tls = { certificate = \"chain.pem\", key = \"key.pem\" }\nclient_certificates.source = \"tls\"").await;
    let (key, thief) = (Signer::new("ES256", "k"), Signer::new("ES256", "k"));
    let (certificate, thiefs) = (key.certificate(), thief.certificate());
    let (bound, plain) = (world.token(bound_to(&certificate)), world.token(json!({})));
    for version in rustls::ALL_VERSIONS {
        for (identity, token, status) in [
            (Some((&certificate[..], &key)), &bound, Some(200)),
            (Some((&thiefs, &thief)), &bound, Some(401)),
            (Some((&certificate, &thief)), &bound, None),
            (None, &bound, Some(401)),
            (None, &plain, Some(200)),
        ] {
            assert_eq!(over_tls(&world, &pki, version, identity, token).await, status);
        }
    }
}

#[tokio::test]
async fn a_front_proxys_header_counts_in_its_own_form_and_never_from_a_stranger() {
    let [ours, other] = [(); 2].map(|()| Signer::new("ES256", "k").certificate());
    let hash = |der: &[u8]| {
        unb64(&sha256_b64(der)).iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    };
    let escaped = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    type Encode<'a> = &'a dyn Fn(&[u8]) -> String;
    let forms: [(&str, &str, Encode<'_>); 4] = [
        ("source = \"rfc9440\"", "client-cert", &|der| format!(":{}:", STANDARD.encode(der))),
        ("source = \"nginx\", header = \"X-Cert\"", "x-cert", &|der| {
            escaped(&pem("CERTIFICATE", der.to_vec()))
        }),
        ("source = \"traefik\"", "x-forwarded-tls-client-cert", &|der| {
            format!("{},{}", STANDARD.encode(der), STANDARD.encode(&ours))
        }),
        ("source = \"envoy\"", "x-forwarded-client-cert", &|der| {
            format!("By=a;Hash={};Subject=\"CN=\\\";Hash={},\"", hash(der), hash(&ours))
        }),
    ];
    let world = World::start("").await;
    let token = world.token(bound_to(&ours));
    world.refuses(&token, "claim_invalid").await;
    for (source, header, spell) in forms {
        let ask = |token: &str, value: String| {
            world.gateway.request("GET", "/").bearer_auth(token).header(header, value)
        };
        world
            .reconfigure(&format!(
                "trusted_proxies = \"192.0.2.1\"\nclient_certificates = {{ {source} }}"
            ))
            .await;
        world.stops(ask(&token, spell(&ours)).reply(), "proof_invalid").await;
        ask(&world.token(json!({})), spell(&ours)).reply().await.ok();
        assert_eq!(world.backend.last().header(header), None);

        world.reconfigure(&format!("trusted_proxies = \"127.0.0.1\"\nclient_certificates = {{ {source} }}\n{ROUTE}bound_tokens = true")).await;
        ask(&token, spell(&ours)).reply().await.ok();
        let appended = format!("Hash={},Hash={}", hash(&ours), hash(&other));
        for wrong in [
            ask(&token, spell(&other)),
            ask(&token, String::new()),
            ask(&token, appended),
            ask(&token, spell(&ours)).header(header, spell(&other)),
        ] {
            assert_contains(
                &world.stops(wrong.reply(), "proof_invalid").await.challenges(),
                &["Bearer realm=\"claimgate\", error=\"invalid_token\""],
            );
        }
    }
    let document =
        world.gateway.request("GET", "/.well-known/oauth-protected-resource").reply().await.json();
    assert_eq!(document["tls_client_certificate_bound_access_tokens"], true);
}
