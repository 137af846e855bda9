//! The command's standard input and output.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::Result;

/// Writes to standard output. A reader that stops early, as `head` does, is no error.
pub fn print(text: &str) -> Result<()> {
    print_bytes(text.as_bytes())
}

pub fn print_line(line: impl Display) -> Result<()> {
    print(&format!("{line}\n"))
}

pub fn print_bytes(bytes: &[u8]) -> Result<()> {
    match deliver(bytes) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Writes to standard output, and fails if the reader has gone. For data that would be lost otherwise.
pub fn deliver(bytes: &[u8]) -> std::io::Result<()> {
    std::io::stdout().write_all(bytes).and_then(|()| std::io::stdout().flush())
}

/// Opens a file to read, or standard input for `-`.
pub fn open_input(path: &Path) -> std::io::Result<File> {
    if path == "-" { Ok(nix::unistd::dup(std::io::stdin())?.into()) } else { File::open(path) }
}

/// Quotes a name that has control characters, so that it cannot pose as two lines or command the terminal.
pub fn printable(name: &str) -> String {
    if name.contains(char::is_control) { format!("{name:?}") } else { name.to_owned() }
}
