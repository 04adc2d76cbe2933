//! A value that must not reach a log.

use std::fmt;
use std::path::{Path, PathBuf};

use aws_lc_rs::constant_time::verify_slices_are_equal;

use super::diagnostic::{Diagnostic, Place};
use super::text_file::TextFile;
use crate::base::encoding::{Digest, sha256};

/// A secret's value, which is never printed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret {
    value: String,
    file: Option<PathBuf>,
}

impl Secret {
    pub fn new(value: impl Into<String>) -> Self {
        Self { value: value.into(), file: None }
    }

    pub fn from_file(path: &Path) -> Result<Self, Diagnostic> {
        let file = TextFile::read(path)?;
        // `echo abc > file` leaves a line break, and on Windows a space before it.
        let value = file.text.trim();
        if value.is_empty() {
            return Err(Place::file(path).fault("the secret file is empty"));
        }
        Ok(Self { value: value.to_owned(), file: Some(path.to_owned()) })
    }

    pub fn expose(&self) -> &str {
        &self.value
    }

    /// The secret as its file holds it now: Kubernetes replaces service account tokens hourly.
    pub fn reread(&self) -> Self {
        let reread = self.file.as_deref().and_then(|path| Self::from_file(path).ok());
        reread.unwrap_or_else(|| self.clone())
    }

    /// Names the secret across its rotations: its file, or else its value.
    pub fn source_digest(&self) -> Digest {
        sha256(
            self.file
                .as_ref()
                .map_or(self.value.as_bytes(), |path| path.as_os_str().as_encoded_bytes()),
        )
    }

    /// Compares in constant time. Comparing digests hides the length too.
    pub fn matches(&self, presented: &[u8]) -> bool {
        verify_slices_are_equal(&sha256(self.value.as_bytes()), &sha256(presented)).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(..)")
    }
}
