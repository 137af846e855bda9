//! The command's standard streams.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::Result;

/// One write, so that lines from different processes do not mix.
pub fn say(message: impl std::fmt::Display) {
    let _ = std::io::stderr().write_all(format!("pagemesh: {message}\n").as_bytes());
}

/// A reader that stops early, as `head` does, is no error.
pub fn print(text: &str) -> Result<()> {
    print_bytes(text.as_bytes())
}

pub fn print_bytes(bytes: &[u8]) -> Result<()> {
    match deliver(bytes) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// For what is lost unless somebody reads it.
pub fn deliver(bytes: &[u8]) -> std::io::Result<()> {
    std::io::stdout().write_all(bytes).and_then(|()| std::io::stdout().flush())
}

/// `-` is standard input.
pub fn open_input(path: &Path) -> std::io::Result<File> {
    if path == "-" { Ok(nix::unistd::dup(std::io::stdin())?.into()) } else { File::open(path) }
}

/// A name must not be able to pose as two lines, or to command the terminal.
pub fn printable(name: &str) -> String {
    if name.contains(char::is_control) { format!("{name:?}") } else { name.to_owned() }
}
