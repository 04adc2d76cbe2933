//! A policy file's text, for what Cedar's parser does not tell.

use crate::files::diagnostic::Place;
use crate::files::text_file::TextFile;

/// A policy as it stands in its file. What Cedar is given may have been rewritten.
pub struct WrittenPolicy {
    pub place: Place,
    pub text: String,
}

pub fn written_policies(file: &TextFile) -> Vec<WrittenPolicy> {
    let (mut policies, mut started_at) = (Vec::new(), None);
    for (offset, byte) in code_bytes(&file.text).filter(|(_, byte)| !byte.is_ascii_whitespace()) {
        let start = *started_at.get_or_insert(offset);
        if byte == b';' {
            let text = file.text[start..=offset].to_owned();
            policies.push(WrittenPolicy { place: file.place(start), text });
            started_at = None;
        }
    }
    policies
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
