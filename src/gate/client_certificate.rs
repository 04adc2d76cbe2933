//! Reads the client's certificate out of a front proxy's header.

use percent_encoding::percent_decode_str;

use crate::base::encoding::{Digest, from_any_base64, sha256};
use crate::config::CertificateForm;

/// The SHA-256 of the certificate. `None` if the header holds none, or not exactly one client's.
pub fn digest_in(header: &[u8], form: CertificateForm) -> Option<Digest> {
    let text = std::str::from_utf8(header).ok()?;
    // A `+` is base64 here, never a space.
    let unescaped = || percent_decode_str(text).decode_utf8().ok();
    let der = match form {
        CertificateForm::Envoy => return envoys_hash(text),
        CertificateForm::Rfc9440 => from_any_base64(text.strip_prefix(':')?.strip_suffix(':')?)?,
        CertificateForm::Nginx => pem::parse(&*unescaped()?).ok()?.into_contents(),
        // The client's own comes first in a chain.
        CertificateForm::Traefik => from_any_base64(unescaped()?.split(',').next()?)?,
    };
    (!der.is_empty()).then(|| sha256(&der))
}

/// The client chooses its certificate's subject, so what stands in quotes is never taken for a field.
/// A comma outside of them starts another hop's element, which a caller may have written.
fn envoys_hash(header: &str) -> Option<Digest> {
    let (mut unquoted, mut is_quoted, mut characters) = (String::new(), false, header.chars());
    while let Some(character) = characters.next() {
        match character {
            '"' => is_quoted = !is_quoted,
            '\\' if is_quoted => _ = characters.next(),
            _ if is_quoted => {}
            ',' => return None,
            _ => unquoted.push(character),
        }
    }
    let mut hashes = unquoted.split(';').filter_map(|field| field.strip_prefix("Hash="));
    match (hashes.next(), hashes.next(), is_quoted) {
        (Some(only), None, false) => hex::decode(only).ok()?.try_into().ok(),
        _ => None,
    }
}
