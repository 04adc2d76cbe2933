//! Warns of files that hold policies and are not read, since a `forbid` in one would do nothing.

use std::collections::{HashSet, VecDeque};
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::base::limits;
use crate::files::diagnostic::{Diagnostic, Place};
use crate::files::text_file::{self, TextFile};

const SNIFFED_BYTES: u64 = 16 * 1024;

/// Looks in and below the policy folder, and beside the settings.
pub fn warnings(folder: &Path, loaded: &[PathBuf], beside_settings: &Path) -> Vec<Diagnostic> {
    // Links lead to one file by several ways, as in a Kubernetes volume.
    let mut seen: HashSet<PathBuf> =
        loaded.iter().filter_map(|path| path.canonicalize().ok()).collect();
    let mut is_new =
        |path: &Path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.to_owned()));
    let mend = format!(
        "only `*.cedar` files directly in {} count; move or rename it, or remove it",
        folder.display()
    );
    let ignored =
        |path: &Path| Place::file(path).fault("the policies in this file are not read").help(&mend);

    let mut warnings = Vec::new();
    let (mut folders, mut looked_at) =
        (VecDeque::from_iter(folder.is_dir().then(|| folder.to_owned())), 0);
    while let Some(current) = folders.pop_front() {
        let Ok(entries) = current.read_dir() else {
            warnings.push(
                Place::file(&current)
                    .fault("the folder cannot be searched for policies")
                    .help(&mend),
            );
            continue;
        };
        let mut paths: Vec<_> = entries
            .flatten()
            .map(|entry| entry.path())
            .take(limits::POLICY_FOLDER_ENTRIES)
            .collect();
        looked_at += paths.len();
        paths.sort();
        for path in paths.into_iter().filter(|path| !belongs_to_a_tool(path) && is_new(path)) {
            if path.is_dir() {
                folders.push_back(path);
            } else if has_extension(&path, "cedar") || starts_a_policy(&path) {
                warnings.push(ignored(&path));
            }
        }
        if looked_at >= limits::POLICY_FOLDER_ENTRIES {
            let fault = Place::file(folder)
                .fault("the folder holds too many files to search for ignored policies");
            warnings.push(fault.help("give the policies a folder of their own"));
            break;
        }
    }
    let beside = text_file::list(beside_settings, "cedar").unwrap_or_default();
    warnings.extend(beside.iter().filter(|path| is_new(path)).map(|path| ignored(path)));
    warnings
}

/// Editors, macOS, git and Kubernetes keep files of their own among the policies.
fn belongs_to_a_tool(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_hidden_policy =
        has_extension(path, "cedar") && !name.starts_with("._") && !name.starts_with(".#");
    name.starts_with('.') && !is_hidden_policy || name.ends_with(['~', '#'])
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

/// As in `ban.cedar.txt`, which is what Notepad makes of `ban.cedar`.
fn starts_a_policy(path: &Path) -> bool {
    let mut start = Vec::new();
    let is_read = path.is_file()
        && std::fs::File::open(path)
            .and_then(|file| file.take(SNIFFED_BYTES).read_to_end(&mut start))
            .is_ok();
    if !is_read {
        return false;
    }
    let text = TextFile::decode(path, &start)
        .map_or_else(|_| String::from_utf8_lossy(&start).into(), |file| file.text);
    let mut lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"));
    lines.next().is_some_and(|line| {
        let rest = line.strip_prefix("permit").or(line.strip_prefix("forbid")).map(str::trim_start);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('('))
            || line.starts_with('@') && text.contains("principal")
    })
}
