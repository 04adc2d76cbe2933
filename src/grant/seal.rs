//! Seals stored values with AES-256-GCM, bound to the record that they belong to.
//!
//! A sealed value is a format byte, a random salt, then ciphertext and tag. Each value has a key of
//! its own, derived from the secret and its salt by HKDF-SHA-256, so the fixed nonce never repeats.

use std::path::Path;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use aws_lc_rs::hmac;

use super::store::StoreError;
use crate::base::encoding::{base64url, random, sha256_of_parts};
use crate::files::private_file;
use crate::files::secret::Secret;

const FORMAT: u8 = 1;
const SALT_BYTES: usize = 32;
const SECRET_FILE: &str = "store.secret";

/// Encrypts and decrypts records. The first secret encrypts; all of them decrypt.
pub struct Sealer(Vec<Secret>);

/// A decrypted record.
pub struct Opened {
    pub plain: Vec<u8>,
    pub by_old_secret: bool,
}

impl Sealer {
    pub fn new(secrets: Vec<Secret>) -> Self {
        Self(secrets)
    }

    /// With the secret in the key folder, which is made if there is none.
    pub fn from_folder(folder: &Path) -> Result<Self, StoreError> {
        let path = folder.join(SECRET_FILE);
        if !path.exists() {
            let create = |_lock| match path.exists() {
                true => Ok(()),
                false => private_file::replace(
                    &path,
                    format!("{}\n", base64url(random::<32>())).as_bytes(),
                ),
            };
            private_file::lock_folder(folder)
                .and_then(create)
                .map_err(|error| StoreError::at(path.display(), error))?;
        }
        Self::from_folder_unchanged(folder)
    }

    pub fn from_folder_unchanged(folder: &Path) -> Result<Self, StoreError> {
        let path = folder.join(SECRET_FILE);
        let secret = path.exists().then(|| Secret::from_file(&path)).transpose();
        let secret = secret.map_err(|fault| StoreError::new(fault.to_string()))?;
        if secret.as_ref().is_some_and(|secret| secret.expose().len() < SALT_BYTES) {
            return Err(StoreError::at(
                path.display(),
                "it is damaged and was left as it is; restore it, or remove it to end all browser logins",
            ));
        }
        Ok(Self(secret.into_iter().collect()))
    }

    pub fn seal(&self, binding: &[&str], mut plain: Vec<u8>) -> Result<Vec<u8>, StoreError> {
        let salt = random::<SALT_BYTES>();
        let key = self.0.first().and_then(|secret| derive(secret, &salt));
        key.and_then(|key| {
            key.seal_in_place_append_tag(nonce(), associated(binding), &mut plain).ok()
        })
        .ok_or_else(|| StoreError::new("cannot seal a record"))?;
        Ok([&[FORMAT], &salt[..], &plain].concat())
    }

    pub fn open(&self, binding: &[&str], sealed: &[u8]) -> Option<Opened> {
        let (salt, ciphertext) = sealed.strip_prefix(&[FORMAT])?.split_at_checked(SALT_BYTES)?;
        self.0.iter().enumerate().find_map(|(index, secret)| {
            let mut buffer = ciphertext.to_vec();
            let plain = derive(secret, salt)?
                .open_in_place(nonce(), associated(binding), &mut buffer)
                .ok()?;
            Some(Opened { plain: plain.to_vec(), by_old_secret: index > 0 })
        })
    }

    /// Lets any replica see that a gateway with the same secret made `message`.
    pub fn tag(&self, message: &[u8]) -> Option<hmac::Tag> {
        Some(hmac::sign(&tag_key(self.0.first()?)?, message))
    }

    pub fn is_tag(&self, message: &[u8], tag: &[u8]) -> bool {
        self.0.iter().filter_map(tag_key).any(|key| hmac::verify(&key, message, tag).is_ok())
    }
}

fn tag_key(secret: &Secret) -> Option<hmac::Key> {
    let master = Salt::new(HKDF_SHA256, &[]).extract(secret.expose().as_bytes());
    master.expand(&[b"claimgate tag"], hmac::HMAC_SHA256).ok().map(hmac::Key::from)
}

fn derive(secret: &Secret, salt: &[u8]) -> Option<LessSafeKey> {
    let master = Salt::new(HKDF_SHA256, salt).extract(secret.expose().as_bytes());
    let key = master.expand(&[b"claimgate record"], &AES_256_GCM).ok()?;
    Some(LessSafeKey::new(UnboundKey::from(key)))
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn associated(binding: &[&str]) -> Aad<[u8; 32]> {
    Aad::from(sha256_of_parts(binding.iter().map(|part| part.as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_in_its_own_record_and_with_a_listed_secret() {
        let (old, new) = (Secret::new("old"), Secret::new("new"));
        let sealed =
            Sealer::new(vec![old.clone()]).seal(&["grant", "1"], b"value".to_vec()).unwrap();

        let rotated = Sealer::new(vec![new.clone(), old]);
        let opened = rotated.open(&["grant", "1"], &sealed).unwrap();
        assert_eq!((opened.plain.as_slice(), opened.by_old_secret), (&b"value"[..], true));
        assert!(rotated.open(&["grant", "2"], &sealed).is_none());
        assert!(Sealer::new(vec![new]).open(&["grant", "1"], &sealed).is_none());
        for index in 0..sealed.len() {
            let mut damaged = sealed.clone();
            damaged[index] ^= 1;
            assert!(rotated.open(&["grant", "1"], &damaged).is_none());
        }
    }
}
