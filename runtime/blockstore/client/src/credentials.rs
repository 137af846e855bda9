//! The file that lets a client into a standing store: its key, and where its agents are.
//!
//! It is lines of words, and not JSON: merely linking `serde_json` changes type inference in a
//! user's program. A line of an unknown kind is passed over.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pagemesh_net::{Greeting, Mesh, Privacy, Secret};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{
    Contact, FORCE_SAVE_VERSION, LIBRARY_VERSION, PROTOCOL_NAME, PeerId, StoreMessage, VERSION,
};

const FILE_NAME: &str = "key";
const FORMAT_VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    /// The version of the messages that the store understands.
    version: u32,
    /// New each time the store comes up.
    pub secret: Secret,
    pub privacy: Privacy,
    /// How long a silent client keeps its locks.
    pub client_timeout: Duration,
    pub agents: Vec<Contact>,
    /// The file that these credentials were read from.
    #[serde(skip)]
    source: Option<PathBuf>,
}

impl Credentials {
    pub fn new(secret: Secret, privacy: Privacy, client_timeout: Duration) -> Self {
        Self { version: VERSION, secret, privacy, client_timeout, agents: Vec::new(), source: None }
    }

    pub fn to_text(&self) -> String {
        let Self { version, secret, privacy, client_timeout, agents, .. } = self;
        let agent = |contact: &Contact| match contact {
            (PeerId::Agent { place, incarnation }, address) => {
                format!("agent {place} {incarnation} {address}\n")
            }
            _ => String::new(),
        };
        format!(
            "pagemesh-key {FORMAT_VERSION}\nmessages {version}\nsecret {}\nencrypted {}\nclient-timeout-ms {}\n{}",
            secret.to_hex(),
            *privacy == Privacy::Encrypted,
            client_timeout.as_millis(),
            String::from_iter(agents.iter().map(agent))
        )
    }

    fn parse(text: &str) -> Result<Self> {
        let all = |kind: &'static str| {
            text.lines().filter_map(move |line| line.trim().strip_prefix(kind)?.strip_prefix(' '))
        };
        let one = |kind| {
            all(kind).next().with_context(|| {
                format!("it is not what `pagemesh up` writes: it has no {kind} line")
            })
        };
        ensure!(
            one("pagemesh-key")?.parse::<u32>()? <= FORMAT_VERSION,
            "it was written by a newer pagemesh. Upgrade this one"
        );
        let agent = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            [place, incarnation, address] => Ok((
                PeerId::Agent { place: place.parse()?, incarnation: incarnation.parse()? },
                address.parse()?,
            )),
            _ => bail!("an agent line is damaged"),
        };
        Ok(Self {
            source: None,
            version: one("messages")?.parse()?,
            secret: Secret::from_hex(one("secret")?).context("its secret is damaged")?,
            privacy: if one("encrypted")?.parse()? { Privacy::Encrypted } else { Privacy::Clear },
            client_timeout: Duration::from_millis(one("client-timeout-ms")?.parse()?),
            agents: one("agent").and_then(|_| all("agent").map(agent).collect())?,
        })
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
            anyhow::Ok(Self {
                source: Some(std::path::absolute(&file)?),
                ..Self::parse(&String::from_utf8_lossy(&read_private(&file)?))?
            })
        };
        read().with_context(|| format!("cannot use the key file {file:?}"))
    }

    /// Reads the file again. Returns whether it names other agents of the same store now.
    pub(crate) fn refresh(&mut self) -> bool {
        let fresh = self.source.as_deref().and_then(|path| Self::read(path).ok());
        let fresh = fresh.filter(|new| new.secret == self.secret && new.agents != self.agents);
        fresh.map(|fresh| *self = fresh).is_some()
    }

    /// A newer command must still be able to take an older store down, so this is not part of `read`.
    pub fn check_version(&self) -> Result<()> {
        ensure!(
            self.version >= LIBRARY_VERSION,
            "the store runs an older pagemesh than this program. Take it down, and bring it up with this version"
        );
        Ok(())
    }

    pub fn can_force_save(&self) -> bool {
        self.version >= FORCE_SAVE_VERSION
    }

    pub fn mesh<M: Serialize + DeserializeOwned>(
        &self,
        own: PeerId,
    ) -> Result<Mesh<PeerId, StoreMessage<M>>> {
        let greeting =
            Greeting { version: PROTOCOL_NAME.to_owned(), host: String::new(), job: 0, from: own };
        Mesh::new(&self.secret, self.privacy, greeting)
    }
}

/// Reads a file that holds a secret. Fails unless it is the user's own and closed to others, since
/// anyone who could read or write it could get into the job or store.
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
