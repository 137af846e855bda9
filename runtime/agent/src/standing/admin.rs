//! A connection to a standing store, for the commands that manage it.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pagemesh_blockstore::{Overview, peer_id};
use pagemesh_blockstore_client::{
    Answer, BlockingClient, CALL_TIMEOUT, Contact, Credentials, MetadataRequest, Refusal, StoreCall,
};

use super::folder;
use super::saved_config::SavedConfig;

/// Any one agent can describe the store, so silence means that none is in reach.
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(20);
/// Two rounds of the slowest election.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(12);
pub const NO_MAJORITY: &str = "half of the store's agents or more do not answer, so it can decide nothing. If they are frozen \
    or cut off, bring them back. If they have ended, `pagemesh down --force` saves what the others hold";
const POLL: Duration = Duration::from_millis(10);

pub struct StoreAdmin {
    pub dir: PathBuf,
    pub credentials: Credentials,
    client: BlockingClient,
}

pub fn contacts(overview: &Overview) -> Vec<Contact> {
    overview.agents.iter().map(|(id, profile)| (peer_id(*id), profile.address)).collect()
}

impl StoreAdmin {
    pub(super) fn new(dir: &Path, credentials: Credentials) -> Result<Self> {
        let client = BlockingClient::new(&credentials, None)?;
        Ok(Self { dir: dir.to_owned(), credentials, client })
    }

    pub fn connect(dir: &Path) -> Result<Self> {
        Self::new(dir, Credentials::read(dir)?)
    }

    /// Connects, and asks for an overview. `None` if no store is up in the folder.
    pub fn find(dir: &Path) -> Result<Option<(Self, Overview)>> {
        if !dir.is_file() && !Credentials::path_in(dir).exists() {
            return Ok(None);
        }
        let mut admin = Self::connect(dir)?;
        Ok(admin.try_to_describe()?.ok().map(|overview| (admin, overview)))
    }

    pub(super) fn request(&mut self, request: MetadataRequest) -> Result<Answer, Refusal> {
        self.client.ask_agents(request)
    }

    /// `None` if no agent answers within `limit`.
    pub(super) fn request_within(
        &mut self,
        request: MetadataRequest,
        limit: Duration,
    ) -> Option<Result<Answer, Refusal>> {
        let mut outcome = None;
        let _ = self.client.call_all([StoreCall::Metadata(request)], Some(limit), |_, result| {
            outcome.replace(result).is_none()
        });
        outcome
    }

    /// Asks for an overview. The inner error means that every agent turns calls away.
    fn try_to_describe(&mut self) -> Result<Result<Overview, Refusal>> {
        match self.request_within(MetadataRequest::Describe, DESCRIBE_TIMEOUT) {
            Some(Ok(Answer::Text(text))) => Ok(Ok(serde_json::from_str(&text)
                .context("the store runs a newer pagemesh. Upgrade this one")?)),
            Some(Err(refusal)) => Ok(Err(refusal)),
            _ => bail!(
                "no agent of the store in {:?} answers. If its hosts are gone for good, remove {:?}",
                self.dir,
                Credentials::path_in(&self.dir)
            ),
        }
    }

    pub fn describe(&mut self) -> Result<Overview> {
        Ok(self.try_to_describe()??)
    }

    pub(super) fn wait_for_leader(&mut self) -> Result<Overview> {
        let start = Instant::now();
        let overview = self.wait_until("no agent leads", |overview| {
            overview.leader.is_some() || start.elapsed() > ELECTION_TIMEOUT
        })?;
        ensure!(overview.leader.is_some(), NO_MAJORITY);
        Ok(overview)
    }

    /// Asks for overviews until `is_done` holds. Gives up when nothing has changed for a long time, with
    /// `what` as the reason.
    pub(super) fn wait_until(
        &mut self,
        what: &str,
        is_done: impl Fn(&Overview) -> bool,
    ) -> Result<Overview> {
        let (mut last, mut changed) = (String::new(), Instant::now());
        loop {
            let (asked, overview) = (Instant::now(), self.describe()?);
            if is_done(&overview) {
                return Ok(overview);
            }
            // A copy that is on its way, or being loaded, shows no change until it is whole.
            let sizes = overview.nodes.iter().map(|node| node.offered_bytes.max(node.used_bytes));
            let bytes = sizes.max().unwrap_or(0);
            let transfer = Duration::from_secs((bytes / (50 << 20)).min(3600) as u64);
            let text = format!("{:?}", (&overview.nodes, &overview.blocks, &overview.spaces));
            if std::mem::replace(&mut last, text) != last {
                changed = Instant::now();
            }
            ensure!(
                changed.elapsed() < CALL_TIMEOUT + transfer,
                "{what}. See `pagemesh status`, and standing.log on its hosts"
            );
            std::thread::sleep(POLL.max(4 * asked.elapsed()));
        }
    }

    /// Records the store's present nodes in the folder: in the key file, which no agent updates on a host
    /// that runs no node, and in the settings for the next `up`.
    pub(super) fn record_members(&mut self, overview: &Overview) -> Result<()> {
        self.credentials.agents = contacts(overview);
        if !self.dir.is_dir() {
            return Ok(());
        }
        SavedConfig::update_nodes(&self.dir, overview);
        folder::write_key(&self.dir, &self.credentials)
    }

    /// A connection that asks no other agent than this one.
    pub(super) fn to_one_agent(&self, contact: Contact) -> Result<Self> {
        let Credentials { secret, privacy, client_timeout, .. } = &self.credentials;
        let mut credentials = Credentials::new(secret.clone(), *privacy, *client_timeout);
        credentials.agents = vec![contact];
        let mut admin = Self::new(&self.dir, credentials)?;
        admin.client.keep_to_known_agents();
        Ok(admin)
    }

    /// Tells each agent that can be reached to end. Returns the hosts of the others.
    pub(super) fn quit(&self, overview: &Overview) -> Result<Vec<String>> {
        let mut silent = Vec::new();
        for (contact, node) in contacts(overview).into_iter().zip(&overview.nodes) {
            let mut agent = self.to_one_agent(contact)?;
            let answer = agent.request_within(MetadataRequest::Quit, DESCRIBE_TIMEOUT / 4);
            silent.extend(answer.is_none().then(|| node.host.clone()));
        }
        Ok(silent)
    }

    /// Waits until the processes of one place, or of all, have let go of this host's folder.
    pub(super) fn wait_for_end(&self, place: Option<usize>) -> Result<()> {
        let deadline = Instant::now() + DESCRIBE_TIMEOUT;
        while folder::is_running(&self.dir, place) {
            ensure!(
                Instant::now() < deadline,
                "some of the store's processes have not ended. If they are frozen, continue or kill them"
            );
            std::thread::sleep(POLL / 2);
        }
        Ok(())
    }
}
