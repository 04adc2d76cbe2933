//! What is known of a request as it came, before the gateway changed anything.

use http::Uri;
use http::request::Parts;

use crate::base::encoding::Digest;
use crate::gate::Arrival;

/// What proofs of possession are checked against.
#[derive(Clone)]
pub struct Received {
    /// Set only if normalising changed it.
    pub target: Option<Uri>,
    pub certificate: Option<Digest>,
    pub via_trusted_proxy: bool,
}

impl Received {
    pub fn arrival<'a>(&'a self, head: &'a Parts) -> Arrival<'a> {
        Arrival {
            method: &head.method,
            path: self.target.as_ref().unwrap_or(&head.uri).path(),
            certificate: self.certificate.as_ref(),
            via_trusted_proxy: self.via_trusted_proxy,
            assumes_possession: false,
        }
    }
}

/// For the step that sends on a head which it was only lent.
pub fn take_head(head: &mut Parts) -> Parts {
    std::mem::replace(head, http::Request::new(()).into_parts().0)
}
