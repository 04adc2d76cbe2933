//! Reading and writing files, the secrets in them, and faults that point at a line.

pub mod diagnostic;
pub mod private_file;
pub mod secret;
pub mod text_file;
