//! Starting pagemesh on another host.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use pagemesh_membership::Ending;

use super::Reach;

const SSH_FAILURE: i32 = 255;

pub struct Ssh {
    /// Those before the host's name.
    words: Vec<String>,
    remote_command: OsString,
}

/// For sh, csh and their kin alike.
fn quoted(word: OsString) -> Vec<u8> {
    let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [&b"'"[..], &pieces.join(&br"'\''"[..]), b"'"].concat()
}

impl Ssh {
    pub fn new(reach: &Reach, subcommand: &str) -> Result<Self> {
        let words =
            shlex::split(reach.ssh.as_deref().unwrap_or("ssh")).filter(|words| !words.is_empty());
        let mut words =
            words.context("cannot read --ssh. Write a command as a shell would take it")?;
        // ssh keeps the first value that it is given, so the user's own come first.
        let connect_timeout = (reach.start_timeout.as_secs() / 2).max(1);
        words.extend(["-T", "-o", "BatchMode=yes", "-o"].map(str::to_owned));
        words.push(format!("ConnectTimeout={connect_timeout}"));
        let path = reach
            .remote_pagemesh
            .clone()
            .map_or_else(crate::machine::own_path, |path| Ok(path.into()))?;
        let remote_command = OsString::from_vec(
            [&b"exec "[..], &quoted(path), b" ", subcommand.as_bytes()].concat(),
        );
        Ok(Self { words, remote_command })
    }

    pub fn command(&self, host: &str) -> Command {
        let mut command = Command::new(&self.words[0]);
        // In a group of its own, ssh outlives a Ctrl-C, and so can pass the ranks' last words on.
        command.args(&self.words[1..]).arg(host).arg(&self.remote_command).process_group(0);
        command
    }

    pub fn cannot_run(&self) -> String {
        format!("cannot run {:?}. Install it, or give --ssh", self.words[0])
    }
}

/// Why ssh has ended, if it is not for what the agent itself did.
pub fn explain(host: &str, ending: Ending) -> Option<String> {
    match ending {
        Ending::Exited(SSH_FAILURE) => Some(format!(
            "cannot reach {host} through ssh. Check that `ssh {host} true` works, and asks nothing"
        )),
        Ending::Exited(2 | 126 | 127) => Some(format!(
            "cannot run pagemesh on {host}. Install this version at the same path there, or give \
             --remote-pagemesh"
        )),
        _ => None,
    }
}
