//! `pagemesh down`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use clap::Args;
use pagemesh_client::{Card, Errand};
use pagemesh_standing::{NodeState, time_to_save};

use super::{Remote, folder};
use crate::console::say;
use crate::status::Status;

/// How long each request to close is left open before the command looks at how far that has come.
const ROUND: Duration = Duration::from_secs(10);

#[derive(Args, Debug)]
pub struct DownOptions {
    /// The store's folder
    #[arg(long)]
    dir: PathBuf,
    /// End the nodes at once, and lose all changes since the store last went down
    #[arg(long)]
    without_saving: bool,
}

impl DownOptions {
    pub fn run(&self) -> Result<()> {
        let mut remote = Remote::connect(&self.dir)?;
        let overview = remote.describe()?;
        let mut left = Vec::new();
        if self.without_saving {
            left = remote.quit(&overview)?;
        } else {
            ensure!(
                !Status::load(&self.dir).is_ok_and(|status| status.state.is_live()),
                "a job is running on the store in {:?}. Wait for it, or end it first",
                self.dir
            );
            if let Err(error) = close(&mut remote) {
                // An agent removes the key when it ends, also if it cannot mark the save.
                if !Card::path_in(&self.dir).exists() {
                    let _ = remote.wait_for_end(None);
                }
                return Err(error);
            }
            left.extend(
                overview
                    .nodes
                    .iter()
                    .filter(|node| node.state == NodeState::Away)
                    .map(|node| node.host.clone()),
            );
        }
        folder::remove_card(&self.dir, &remote.card);
        let is_all_reached = left.is_empty();
        warn_of_leftovers(left);
        let waited = remote.wait_for_end(None);
        if !self.without_saving {
            let lost = overview.blocks.iter().filter(|block| block.nodes.is_empty()).count()
                + overview.spaces.iter().filter(|space| space.is_lost()).count();
            if lost > 0 {
                say(format_args!(
                    "warning: blocks and tuple spaces that had lost their data are saved as lost: {lost}"
                ));
            }
            say(format_args!(
                "the store is saved and down. Blocks: {}; tuple spaces: {}",
                overview.blocks.len(),
                overview.spaces.len()
            ));
        }
        // It is down all the same.
        waited.or_else(|error| if is_all_reached { Err(error) } else { Ok(()) })
    }
}

pub fn warn_of_leftovers(mut hosts: Vec<String>) {
    hosts.dedup();
    if !hosts.is_empty() {
        say(format_args!(
            "warning: nodes were away on {}. End any `pagemesh standing-agent` that is left there",
            hosts.join(", ")
        ));
    }
}

fn close(remote: &mut Remote) -> Result<()> {
    let started = Instant::now();
    loop {
        remote.wait_for_leader()?;
        if let Some(outcome) = remote.errand_within(Errand::Close, ROUND) {
            return Ok(outcome.map(drop)?);
        }
        let overview = remote.describe()?;
        let bytes = overview.nodes.iter().map(|node| node.used_bytes).sum::<usize>();
        if started.elapsed() > time_to_save(bytes) {
            let _ = remote.errand_within(Errand::Reopen, ROUND / 10);
            bail!(
                "the store cannot be saved, since some of its nodes or disks do not answer. See `pagemesh status`, or end it with --without-saving"
            );
        }
    }
}
