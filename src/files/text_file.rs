//! The one place that reads files, so that all of them take a byte-order mark, UTF-16 and CRLF.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::diagnostic::{Diagnostic, Place};
use crate::base::limits;

/// A file's text in UTF-8 with `\n` line ends.
pub struct TextFile {
    pub path: PathBuf,
    pub text: String,
    line_starts: Vec<usize>,
}

impl TextFile {
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        Self::decode(path, &read_bytes(path)?)
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self, Diagnostic> {
        let text = decode(bytes).map_err(|line| {
            Place::line(path, line)
                .fault("this line is neither UTF-8 nor UTF-16")
                .help("save the file as UTF-8")
        })?;
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        let line_starts = text.match_indices('\n').map(|(offset, _)| offset + 1).collect();
        Ok(Self { path: path.to_owned(), text, line_starts })
    }

    /// `None` if a block is damaged. Indentation and empty lines, which pasting adds, do not count.
    pub fn pem_blocks(&self) -> Option<Vec<pem::Pem>> {
        let lines: Vec<&str> =
            self.text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        pem::parse_many(lines.join("\n")).ok()
    }

    pub fn place(&self, offset: usize) -> Place {
        Place::line(&self.path, 1 + self.line_starts.partition_point(|start| *start <= offset))
    }
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, Diagnostic> {
    let unreadable = |error| Place::file(path).fault(format!("cannot read the file: {error}"));
    let mut bytes = Vec::new();
    let mut file = File::open(path).map_err(unreadable)?.take(limits::FILE_BYTES as u64 + 1);
    file.read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() > limits::FILE_BYTES {
        let limit = limits::FILE_BYTES >> 20;
        return Err(Place::file(path).fault(format!("the file is larger than {limit} MiB")));
    }
    Ok(bytes)
}

/// The files in `folder` that end in `.{extension}`, sorted. Hidden ones are left out: editors,
/// macOS and Kubernetes put their own there.
pub fn list(folder: &Path, extension: &str) -> Result<Vec<PathBuf>, Diagnostic> {
    let unreadable = |error| Place::file(folder).fault(format!("cannot read the folder: {error}"));
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let path = entry.path();
        let hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if !hidden && path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension)) {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}

/// The error is the number of the first line that cannot be decoded.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    match bytes {
        // Without a byte-order mark, the zero half of the first ASCII character gives UTF-16 away.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => Ok(text.to_owned()),
            Err(error) => Err(last_line(&bytes[..error.valid_up_to()])),
        },
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = decoded.map_err(|_| last_line(text.as_bytes()))?;
        text.push(character);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(last_line(text.as_bytes())) }
}

fn last_line(bytes: &[u8]) -> usize {
    bytes.split(|byte| *byte == b'\n').count()
}
