//! The gateway's own name as an issuer, which it and its backends must spell alike.

/// The `iss` of internal tokens.
pub fn gateway_issuer(public_url: impl AsRef<str>) -> String {
    format!("{}/_auth", public_url.as_ref().trim_end_matches('/'))
}
