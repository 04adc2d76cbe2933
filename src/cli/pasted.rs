//! A token that is given as an argument or on standard input.

use std::io::{IsTerminal, Read};
use std::path::Path;

use super::{Failure, Result};
use crate::base::limits;
use crate::explain::Pasted;
use crate::files::text_file::TextFile;

/// `-` stands for standard input, which keeps the token out of the shell's history.
pub fn read(argument: &str) -> Result<Pasted> {
    let text = if argument == "-" { standard_input()? } else { argument.to_owned() };
    Pasted::read(&text).ok_or(Failure::Usage("the token is empty".into()))
}

pub fn token(argument: &str) -> Result<String> {
    Ok(read(argument)?.token)
}

fn standard_input() -> Result<String> {
    let input = std::io::stdin();
    if input.is_terminal() {
        eprintln!("Paste the token, then press Enter and Ctrl-D.");
    }
    let mut bytes = Vec::new();
    input.take(8 * limits::TOKEN_BYTES as u64).read_to_end(&mut bytes).map_err(Failure::runtime)?;
    Ok(TextFile::decode(Path::new("standard input"), &bytes)?.text)
}
