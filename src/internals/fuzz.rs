//! One function for each parser, for fuzz/. Each takes any bytes, and panics only on a fault.

use std::net::IpAddr;
use std::path::Path;
use std::sync::LazyLock;

use http::HeaderValue;
use http::header::{COOKIE, HOST};

use crate::base::encoding::base64url;
use crate::config::{CertificateForm, Config};
use crate::files::text_file::TextFile;
use crate::gate::client_certificate;
use crate::login::cookies::{self, CookieJar};
use crate::policy::normalise;
use crate::refusal::trace::Trace;
use crate::server::inbound::{ClientInfo, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, Peer};
use crate::server::proxy::cookies_for_backends;
use crate::tenant::Profile;
use crate::tenant::keys::{jwks, pem};
use crate::tenant::preset::PRESETS;
use crate::token::{
    Expiry, Jws, LogoutToken, Proof, ProofKey, ProofRules, SecurityEventToken, SignedClaims,
    Subject,
};

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let tenant = |name: &str| {
        let audience = if name == "google-iap" { "/projects/1" } else { "api" };
        format!(
            "[tenants.{name}]\nprovider = '{name}'\nissuer = 'https://{name}.example'\naudience = '{audience}'\nrequire = {{ repository = 'a', project_id = 1 }}\ntoken_cookie = 'jwt'\n"
        )
    };
    let tenants: String = PRESETS.iter().map(|preset| tenant(preset.name)).collect();
    config(format!("trusted_proxies = '192.0.2.0/24'\n{tenants}").as_bytes()).unwrap()
});

/// As a whole token, and as a header and claims on two lines.
pub fn token(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (header, claims) = text.split_once('\n').unwrap_or_default();
    for token in [text.to_string(), format!("{}.{}.", base64url(header), base64url(claims))] {
        let Ok(parsed) = Jws::parse(&token) else { continue };
        assert!(Jws::resembles(&token));
        let signed = || SignedClaims::introspected(&token, parsed.unverified_claims.clone());
        for table in &CONFIG.tenants {
            let _ = table.rules.check(signed(), Expiry::Counts, 1000, &mut Trace::on());
            let _ = LogoutToken::check(signed(), &table.id_rules, 1000);
            if let Ok(profile) =
                Profile::read(table.tenant(None), &parsed.unverified_claims, &mut Trace::on())
            {
                assert!(!profile.subject.is_empty());
            }
        }
    }
}

pub fn key_set(bytes: &[u8]) {
    if let Ok(keys) = jwks::read(&serde_json::from_slice(bytes).unwrap_or_default()) {
        assert!(
            keys.usable
                .iter()
                .flat_map(|key| key.algorithm_names())
                .all(|name| !name.starts_with("HS"))
        );
    }
    let _ = pem::list(&[bytes]);
    let _ = TextFile::decode(Path::new("key"), bytes).map(|file| pem::read(&file));
}

pub fn path(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let Ok(normal) = normalise(&text) else { return };
    assert_eq!(normalise(&normal).as_deref(), Ok(&*normal));
    assert!(!normal.contains("//") && !normal.contains(['\\', ';', '?', '#', ' ']));
    assert!(normal.split('/').all(|segment| segment != "." && segment != ".."));
    assert_eq!(normal.parse::<http::Uri>().unwrap().path(), normal);
}

pub fn cookie(bytes: &[u8]) {
    let headers = lines(bytes).map(|value| (COOKIE, value)).collect();
    for jar in [CookieJar { secure: true }, CookieJar { secure: false }] {
        assert!(
            jar.logins(&headers)
                .map(|(_, value)| value)
                .chain(jar.bindings(&headers))
                .all(|value| value.len() == 43)
        );
    }
    let forwarded =
        cookies_for_backends(&headers, &CONFIG).into_iter().map(|value| (COOKIE, value)).collect();
    assert!(cookies::all(&forwarded).all(|(name, _)| !cookies::is_gateways(name) && name != "jwt"));
}

/// The lines are `Host` and the three `X-Forwarded-*`, in turn.
pub fn forwarded_headers(bytes: &[u8]) {
    let mut head = http::Request::new(()).into_parts().0;
    head.headers.extend(
        [HOST, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, FORWARDED_FOR]
            .into_iter()
            .zip(lines(bytes)),
    );
    let [proxy, stranger] = [[192, 0, 2, 1], [198, 51, 100, 1]].map(IpAddr::from);
    if let Ok(client) = ClientInfo::of(&head, &Peer::new(stranger, false), &CONFIG.server) {
        assert_eq!(
            (client.ip, client.is_https, client.authority.as_ref()),
            (stranger, false, head.headers.get(HOST))
        );
    }
    if let Ok(client) = ClientInfo::of(&head, &Peer::new(proxy, false), &CONFIG.server) {
        let hops: Vec<IpAddr> = client
            .forwarded_for
            .to_str()
            .unwrap()
            .split(", ")
            .map(|hop| hop.parse().unwrap())
            .collect();
        assert!(hops[0] == client.ip && hops[1..].iter().all(|hop| CONFIG.server.trusts(*hop)));
        assert!(!client.host().unwrap_or_default().contains(['/', '@', '\\', ' ', 'A']));
    }
}

/// A header and claims on two lines. Nothing that is unsigned may pass.
pub fn proof(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (header, claims) = text.split_once('\n').unwrap_or_default();
    let proof = format!("{}.{}.", base64url(header), base64url(claims));
    let site = CONFIG.public_url();
    let rules = ProofRules {
        method: &http::Method::GET,
        site: &site,
        path: "/a",
        token: "",
        thumbprint: &[0; 32],
    };
    assert!(Proof::check(&proof, &rules, &ProofKey::default(), 1000).is_err());
}

pub fn signal(bytes: &[u8]) {
    let Ok(claims) = serde_json::from_slice(bytes) else { return };
    let signed = SignedClaims::introspected("", claims);
    let Ok(token) = SecurityEventToken::check(signed, &["api".into()], 1000) else { return };
    for event in token.events {
        assert!(event.happened_at <= 1000);
        let subject =
            Subject::read(event.subjects.last().unwrap_or(&serde_json::Value::Null), &|issuer| {
                issuer == "own"
            });
        assert!(subject.subs.iter().chain(&subject.login).all(|name| !name.is_empty()));
    }
}

/// What a client puts into its certificate's subject never changes which certificate Envoy named.
pub fn certificate_header(bytes: &[u8]) {
    use CertificateForm::{Envoy, Nginx, Rfc9440, Traefik};
    for form in [Envoy, Nginx, Rfc9440, Traefik] {
        let _ = client_certificate::digest_in(bytes, form);
    }
    let subject = String::from_utf8_lossy(bytes).replace('\\', "\\\\").replace('"', "\\\"");
    let header = format!("Hash={};Subject=\"{subject}\"", "0".repeat(64));
    assert_eq!(client_certificate::digest_in(header.as_bytes(), Envoy), Some([0; 32]));
}

pub fn settings(bytes: &[u8]) {
    if let Err(fault) = config(bytes) {
        assert!(!fault.to_string().is_empty());
    }
}

fn config(bytes: &[u8]) -> Result<Config, crate::Diagnostic> {
    Config::read(&TextFile::decode(Path::new("no-such-folder/claimgate.toml"), bytes)?)
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = HeaderValue> {
    bytes.split(|byte| *byte == b'\n').filter_map(|line| HeaderValue::from_bytes(line).ok())
}
