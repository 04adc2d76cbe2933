//! Digests, random ids and base64, as JOSE spells them.

use std::cell::{Cell, RefCell};
use std::sync::LazyLock;

use aws_lc_rs::digest::{self, SHA256};
use base64::Engine;
use base64::engine::general_purpose::NO_PAD;
use http::HeaderValue;

/// A SHA-256 digest.
pub type Digest = [u8; 32];

#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")))]
static URL_SAFE_NO_PAD: LazyLock<base64::engine::Simd> =
    LazyLock::new(|| base64::engine::Simd::url_safe(NO_PAD));
#[cfg(not(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon"))))]
static URL_SAFE_NO_PAD: LazyLock<base64::engine::Scalar> =
    LazyLock::new(|| base64::engine::Scalar::new(&base64::alphabet::URL_SAFE, NO_PAD));

pub fn sha256(bytes: &[u8]) -> Digest {
    let mut digest = Digest::default();
    digest.copy_from_slice(digest::digest(&SHA256, bytes).as_ref());
    digest
}

/// A digest of several parts. Each goes in with its length, so no two lists share one.
pub fn sha256_of_parts<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Digest {
    // A new token needs several of these, and fresh memory is slow to touch.
    thread_local!(static JOINED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
    let mut joined = JOINED.take();
    joined.clear();
    for part in parts {
        joined.extend_from_slice(&(part.len() as u64).to_be_bytes());
        joined.extend_from_slice(part);
    }
    let digest = sha256(&joined);
    // A part may be a secret.
    joined.fill(0);
    JOINED.set(joined);
    digest
}

#[expect(clippy::expect_used, reason = "AWS-LC aborts rather than return without randomness")]
pub fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    aws_lc_rs::rand::fill(&mut bytes).expect("the system has a random source");
    bytes
}

/// 128 random bits that are safe in a URL.
pub fn random_id() -> String {
    base64url(random::<16>())
}

/// The same for ids that are no secret, drawn many at a time: each call for randomness has a price.
pub fn public_random_id() -> String {
    base64url(public_random())
}

pub fn public_random() -> [u8; 16] {
    thread_local!(static STOCK: RefCell<Vec<[u8; 16]>> = const { RefCell::new(Vec::new()) });
    STOCK.with_borrow_mut(|stock| {
        if stock.is_empty() {
            stock.extend(random::<512>().as_chunks().0);
        }
        stock.pop().unwrap_or_else(random)
    })
}

pub fn base64url(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

pub fn push_base64url(text: &mut String, bytes: impl AsRef<[u8]>) {
    URL_SAFE_NO_PAD.encode_string(bytes, text);
}

/// Takes the one canonical spelling only.
pub fn from_base64url(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Takes either alphabet, padding and line breaks, as key sets in the wild have them.
pub fn from_any_base64(text: &str) -> Option<Vec<u8>> {
    let url_safe = |byte| match byte {
        b'+' => b'-',
        b'/' => b'_',
        other => other,
    };
    let digits = text.bytes().filter(|byte| !byte.is_ascii_whitespace() && *byte != b'=');
    from_base64url(digits.map(url_safe).collect::<Vec<u8>>())
}

/// The value of an `Authorization` header. `None` if the token cannot stand in one.
pub fn bearer(token: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(["Bearer ", token].concat()).ok()?;
    value.set_sensitive(true);
    Some(value)
}
