//! All that the launcher tells an agent. It travels as bytes, so no shell on the way can change it.

use std::ffi::OsString;
use std::io::Read;

use anyhow::{Context, Result, ensure};
use pagemesh_link::codec;
use pagemesh_membership::MemberId;
use serde::{Deserialize, Serialize};

use crate::agent::VERSION;
use crate::cluster::rendezvous::Card;

const MAX_FIRST_LINE_BYTES: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    pub id: MemberId,
    /// As the user has named it.
    pub host: String,
    pub launcher: MemberId,
    pub card: Card,
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    /// For an agent on another host.
    pub working_folder: Option<OsString>,
    /// For one on the launcher's.
    pub job_folder: Option<OsString>,
}

impl Invitation {
    /// It begins with the version and a newline, which no release may change.
    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        codec::encode(self, &mut body);
        [format!("pagemesh {VERSION}\n").as_bytes(), &(body.len() as u64).to_le_bytes(), &body]
            .concat()
    }

    /// Reads nothing past its end.
    pub fn read(mut source: impl Read) -> Result<Self> {
        const BY_HAND: &str = "an agent is started by `pagemesh run`, not by hand";
        let (mut line, mut byte) = (Vec::new(), [0]);
        while byte != *b"\n" && line.len() < MAX_FIRST_LINE_BYTES {
            source.read_exact(&mut byte).context(BY_HAND)?;
            line.extend(byte);
        }
        let line = String::from_utf8_lossy(&line);
        let theirs = line.trim_end().strip_prefix("pagemesh ").context(BY_HAND)?;
        ensure!(
            theirs == VERSION,
            "{} has pagemesh {VERSION}, but the launcher is {theirs}. Install one version on all hosts",
            crate::cluster::address::host_name()
        );
        let (mut length, mut body) = ([0; 8], Vec::new());
        source.read_exact(&mut length).context(BY_HAND)?;
        source.take(u64::from_le_bytes(length)).read_to_end(&mut body)?;
        codec::decode(&body).context(BY_HAND)
    }
}
