//! Who is signed in to this replica's console. A cookie is random, and only its digest is kept.

use std::collections::VecDeque;
use std::sync::{Mutex, OnceLock};

use crate::base::clock::UnixTime;
use crate::base::encoding::{Digest, random_id, sha256_of_parts};
use crate::base::limits;
use crate::files::secret::Secret;
use crate::login::cookies;
use crate::sync::locks::lock;

/// The console's sign-ins. Each ends with the admin token that it was made under.
#[derive(Default)]
pub struct SignIns {
    /// Each with its end, oldest first.
    live: Mutex<VecDeque<(Digest, UnixTime)>>,
    /// Only the demo has one.
    invitation: OnceLock<Secret>,
}

impl SignIns {
    /// Gives the cookie's value.
    pub fn start(&self, admin_token: &Secret, now: UnixTime) -> String {
        let (cookie, mut live) = (cookies::new_value(), lock(&self.live));
        if live.len() == limits::CONSOLE_SIGN_INS {
            live.pop_front();
        }
        live.push_back((digest(&cookie, admin_token), now + limits::CONSOLE_SIGN_IN_SECONDS));
        cookie
    }

    pub fn holds(&self, cookie: &str, admin_token: &Secret, now: UnixTime) -> bool {
        let wanted = digest(cookie, admin_token);
        lock(&self.live).iter().any(|(known, ends_at)| *known == wanted && now < *ends_at)
    }

    pub fn end(&self, cookie: &str, admin_token: &Secret) {
        let ended = digest(cookie, admin_token);
        lock(&self.live).retain(|(known, _)| *known != ended);
    }

    /// A code that signs in whoever has it, for as long as the process runs.
    pub fn invite(&self) -> &str {
        self.invitation.get_or_init(|| Secret::new(random_id())).expose()
    }

    pub fn is_invitation(&self, code: &str) -> bool {
        self.invitation.get().is_some_and(|invitation| invitation.matches(code.as_bytes()))
    }
}

fn digest(cookie: &str, admin_token: &Secret) -> Digest {
    sha256_of_parts([cookie.as_bytes(), admin_token.expose().as_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_in_ends_with_its_time_or_when_too_many_follow_it() {
        let (sign_ins, token) = (SignIns::default(), Secret::new("token"));
        let first = sign_ins.start(&token, 0);
        assert!(sign_ins.holds(&first, &token, limits::CONSOLE_SIGN_IN_SECONDS - 1));
        assert!(!sign_ins.holds(&first, &token, limits::CONSOLE_SIGN_IN_SECONDS));
        let later: Vec<_> =
            (0..limits::CONSOLE_SIGN_INS).map(|_| sign_ins.start(&token, 0)).collect();
        assert!(!sign_ins.holds(&first, &token, 0) && sign_ins.holds(&later[0], &token, 0));
    }
}
