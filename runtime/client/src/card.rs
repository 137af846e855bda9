//! The file that lets a client into a standing store: its key, and where its agents are.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pagemesh_mesh::{Greeting, Mesh, Privacy, Secret};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Contact, DIALECT, Party, VERSION, Wire};

const FILE_NAME: &str = "key.json";
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Card {
    format_version: u32,
    /// Of the messages that the store understands.
    version: u32,
    /// New each time the store comes up.
    pub secret: Secret,
    pub privacy: Privacy,
    /// How long a silent client keeps its locks.
    pub client_timeout: Duration,
    pub agents: Vec<Contact>,
}

impl Card {
    pub const FORMAT_VERSION: u32 = 1;

    pub fn new(secret: Secret, privacy: Privacy, client_timeout: Duration) -> Self {
        let (format_version, agents) = (Self::FORMAT_VERSION, Vec::new());
        Self { format_version, version: VERSION, secret, privacy, client_timeout, agents }
    }

    pub fn path_in(folder: &Path) -> PathBuf {
        folder.join(FILE_NAME)
    }

    /// `path` is the store's folder, or a copy of the file.
    pub fn read(path: &Path) -> Result<Self> {
        let file = if path.is_file() { path.to_owned() } else { Self::path_in(path) };
        if file.metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            bail!("no store is up in {path:?}. Start one with `pagemesh up --dir DIR -n NODES`");
        }
        let read = || {
            let value: serde_json::Value = serde_json::from_slice(&read_private(&file)?)?;
            ensure!(
                value["format_version"]
                    .as_u64()
                    .is_none_or(|version| version <= Self::FORMAT_VERSION.into()),
                "it was written by a newer pagemesh. Upgrade this one"
            );
            let card: Self = serde_json::from_value(value)?;
            ensure!(!card.agents.is_empty(), "it names no agent");
            Ok(card)
        };
        read().with_context(|| format!("cannot use the key file {file:?}"))
    }

    /// A newer command must still be able to take an older store down, so this is not part of `read`.
    pub fn check_version(&self) -> Result<()> {
        ensure!(
            self.version >= VERSION,
            "the store runs an older pagemesh than this program. Take it down, and bring it up with this version"
        );
        Ok(())
    }

    pub fn mesh<M: Serialize + DeserializeOwned>(
        &self,
        own: Party,
    ) -> Result<Mesh<Party, Wire<M>>> {
        let greeting =
            Greeting { version: DIALECT.to_owned(), host: String::new(), job: 0, from: own };
        Mesh::new(&self.secret, self.privacy, greeting)
    }
}

/// Anyone who could have written or read it could get into the job.
pub fn read_private(path: &Path) -> Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    ensure!(
        metadata.is_file() && metadata.uid() == nix::unistd::geteuid().as_raw(),
        "it is not a file of your own"
    );
    ensure!(metadata.mode() & 0o077 == 0, "other users have access to it. Run `chmod 600` on it");
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}
