//! Writes files that only their owner may read, whole or not at all.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, fchown};
use std::path::Path;

/// Makes the folder if it is missing, with a `.gitignore` that hides all of it.
pub fn ensure_folder(folder: &Path) -> io::Result<()> {
    if folder.as_os_str().is_empty() || folder.is_dir() {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    fs::write(folder.join(".gitignore"), "*\n")
}

/// Keeps other processes from changing the folder's files until the result is dropped.
pub fn lock_folder(folder: &Path) -> io::Result<File> {
    ensure_folder(folder)?;
    let handle = open_folder(folder)?;
    handle.lock()?;
    Ok(handle)
}

/// Replaces the file. After a crash it holds the old bytes or the new, and it has mode 0600.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_with(path, |draft| fs::write(draft, bytes))
}

pub fn replace_with(path: &Path, fill: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new(""));
    let draft = tempfile::Builder::new().prefix(".draft").tempfile_in(or_current(folder))?;
    fill(draft.path())?;
    // A command run as root must not leave a file that the gateway's own user cannot read.
    let owner = or_current(folder).metadata()?;
    let _ = fchown(draft.as_file(), Some(owner.uid()), Some(owner.gid()));
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    open_folder(folder)?.sync_all()
}

fn open_folder(folder: &Path) -> io::Result<File> {
    File::open(or_current(folder))
}

fn or_current(folder: &Path) -> &Path {
    if folder.as_os_str().is_empty() { Path::new(".") } else { folder }
}
