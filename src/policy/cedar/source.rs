//! A policy file's text, for what Cedar's parser does not tell.

use crate::files::diagnostic::Place;
use crate::files::text_file::TextFile;

/// Where each of the file's policies starts.
pub fn policy_places(file: &TextFile) -> Vec<Place> {
    let mut places = Vec::new();
    let mut inside_policy = false;
    for (offset, byte) in code_bytes(&file.text).filter(|(_, byte)| !byte.is_ascii_whitespace()) {
        if !inside_policy {
            places.push(file.place(offset));
        }
        inside_policy = byte != b';';
    }
    places
}

/// The bytes outside comments and strings, with their offsets.
pub fn code_bytes(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let mut bytes = text.bytes().enumerate().peekable();
    std::iter::from_fn(move || {
        loop {
            match bytes.next()? {
                (_, b'/') if bytes.peek().is_some_and(|(_, next)| *next == b'/') => {
                    bytes.find(|(_, byte)| *byte == b'\n');
                }
                (_, b'"') => {
                    while let Some((_, byte)) = bytes.next().filter(|(_, byte)| *byte != b'"') {
                        if byte == b'\\' {
                            bytes.next();
                        }
                    }
                }
                code => return Some(code),
            }
        }
    })
}
