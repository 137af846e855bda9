//! Readies the store for a job or for its recovery, and tidies it afterwards.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail, ensure};
use pagemesh_checkpoint::ProgramIdentity;
use pagemesh_pfs::{FolderId, Layout, NodeId, resize_folders};

use super::disk_calls::{DiskAnswer, DiskCall, DiskClient, HostFacts};
use super::options::StoreOptions;
use super::remote_disks::RemoteDisks;
use super::store::{self, Console};
use super::writable::{ClaimedFolders, StoreGoal};
use super::{assignment, job_config, lineage, resume};
use crate::{JobConfig, Record, StoreOutcome, StoreWork};

pub struct StoreTask<'a> {
    pub work: &'a StoreWork,
    pub record: &'a Record,
    pub options: &'a StoreOptions,
    pub client: &'a dyn DiskClient,
    pub console: &'a dyn Console,
}

impl<'a> StoreTask<'a> {
    pub fn run(&self) -> StoreOutcome {
        let outcome = match &self.record.config {
            None if self.work.is_closing => Ok(StoreOutcome::Closed),
            Some(_) if self.work.is_closing => self.close(),
            None => self.open_first(),
            Some(config) => self.open_again(config),
        };
        outcome.unwrap_or_else(|error| StoreOutcome::Failed(format!("{error:#}")))
    }

    fn examine(&self) -> Result<BTreeMap<usize, HostFacts>> {
        // The summaries tell which host has the newest copy of each folder, which decides where
        // each node runs.
        let wants_summaries = self.record.settings.is_cluster && self.record.config.is_none();
        let examine =
            |&place: &usize| match self.client.call(place, DiskCall::Examine { wants_summaries }) {
                Ok(DiskAnswer::Facts(facts)) => Ok((place, *facts)),
                Ok(_) => bail!("{} does not say what it has", self.record.hosts([place])),
                Err(error) => bail!("on {}: {error}", self.record.hosts([place])),
            };
        self.work.places.iter().map(examine).collect()
    }

    fn claim(
        &self,
        facts: &BTreeMap<usize, HostFacts>,
        places: BTreeMap<FolderId, usize>,
    ) -> Result<ClaimedFolders<'a>> {
        for (&id, &place) in &places {
            self.client.call(place, DiskCall::Claim(id))?;
        }
        let is_there =
            |id: &&FolderId| facts[&places[id]].folders.iter().any(|folder| folder.id == **id);
        let present = places.keys().filter(is_there).copied().collect();
        let disks = RemoteDisks { client: self.client, places, present };
        Ok(ClaimedFolders { disks, options: self.options, console: self.console })
    }

    /// Claims the folders of those nodes whose agents can be reached.
    fn claim_as_assigned(&self) -> Result<ClaimedFolders<'a>> {
        let reachable = self.record.assignments.iter().filter_map(|assignment| {
            let place = assignment.agent.place;
            self.work.places.contains(&place).then_some((assignment.folder, place))
        });
        self.claim(&self.examine()?, reachable.collect())
    }

    /// Examines the hosts at the job's start, and removes empty folders that conflict with others.
    fn examine_first(&self) -> Result<BTreeMap<usize, HostFacts>> {
        let facts = self.examine()?;
        if !self.record.settings.is_cluster {
            return Ok(facts);
        }
        let seen: Vec<_> = facts.values().map(|facts| &facts.folders[..]).collect();
        let strays = lineage::find_empty_strays(&seen, self.record, &self.options.root)?;
        for &(place, id) in &strays {
            self.client.call(place, DiskCall::Discard(id))?;
        }
        if strays.is_empty() { Ok(facts) } else { self.examine() }
    }

    /// The folder of each node: the launcher's choice, or else those of the newest commit.
    fn choose_folders(&self, facts: &BTreeMap<usize, HostFacts>) -> Vec<FolderId> {
        let summaries =
            facts.values().flat_map(|facts| &facts.folders).flat_map(|seen| &seen.summary);
        let folders = match summaries.max_by_key(|summary| summary.commit) {
            Some(newest) if self.record.settings.folders.is_empty() => &newest.folders,
            _ => &self.record.settings.folders,
        };
        resize_folders(folders, self.record.agents().len())
    }

    fn open_first(&self) -> Result<StoreOutcome> {
        let (facts, root, nodes) =
            (self.examine_first()?, &self.options.root, self.record.agents().len());
        let seen: Vec<_> = facts.values().map(|facts| &facts.folders[..]).collect();
        let folders = self.choose_folders(&facts);
        let places = assignment::assign(&seen, &folders).map_err(|(folder, place)| {
            anyhow!(
                "{} has more of the store's folders in {root:?} than it runs nodes. Move {folder} \
                 to the same path on a host that has none",
                self.record.hosts([place])
            )
        })?;
        let node_places: Vec<_> = folders.iter().map(|id| places[id]).collect();
        let claimed = self.claim(&facts, places.clone())?;
        let store = claimed.open()?;
        if self.record.settings.is_cluster && !store.catalogue().files.is_empty() {
            let folder = |id| facts[places.get(&id)?].folders.iter().find(|folder| folder.id == id);
            let chosen = store.catalogue().live_folders().map(|id| (id, folder(id)));
            lineage::check_complete(chosen, store.catalogue().commit, root)?;
        }
        let (theirs, ours) = (store.catalogue().page_bytes, self.options.blank.page_bytes);
        ensure!(
            theirs == ours,
            "the store in {root:?} has pages of {theirs} bytes, and this machine has {ours}. Export its files and \
             import them into a new store"
        );
        let mut goal = StoreGoal::new(Layout::full(nodes), folders);
        // Of two folders, the one that cannot be read may have gone on alone in an earlier job.
        let unread = store.missing_folders().first().copied();
        goal.needed_folder = unread.filter(|_| store.catalogue().layout.live_count() <= 2);
        if self.options.only_restripe {
            return claimed.make_writable(store, goal).map(|_| StoreOutcome::Closed);
        }

        let facts: Vec<_> = facts.into_values().collect();
        let ranks = self.options.ranks.or(self.record.settings.default_ranks).unwrap_or(nodes);
        let wanted = job_config::program(&facts, ranks);
        let saved = resume::choose(&store, &facts, self.options, &wanted, self.console)?;
        let is_resumed = saved.is_some();
        // `fs resize` cannot reach the disks of other hosts, and a standing store's nodes come and go.
        if !is_resumed && !self.record.settings.is_cluster && !self.options.is_on_standing_store {
            let has_files = store.catalogue().users_files().next().is_some();
            store::check_node_count(&store, root, has_files.then_some(nodes))?;
        }
        self.warn_of_hosts(&facts, node_places[0]);
        let program = match saved {
            // Keep the checkpoint's address range, since the program's arrays may hold pointers.
            Some(ProgramIdentity { ranks, space_address, space_bytes, .. }) => {
                ProgramIdentity { ranks, space_address, space_bytes, ..wanted }
            }
            None => wanted,
        };
        let config = JobConfig {
            store: store.catalogue().store,
            is_resumed,
            ..job_config::with_resources(program, &facts, self.options.node_memory_bytes)
        };
        // Drop the checkpoint only now, so that a job which is refused above does not destroy it.
        goal.drops_checkpoint = !is_resumed && !store.catalogue().checkpoint.is_empty();
        Ok(StoreOutcome::Opened { store: claimed.make_writable(store, goal)?, config, node_places })
    }

    fn warn_of_hosts(&self, facts: &[HostFacts], first_place: usize) {
        let (agents, mut addresses) = (self.record.agents(), BTreeSet::new());
        let crowded = agents.iter().filter(|agent| !addresses.insert(agent.address.ip()));
        let crowded = self.record.hosts(crowded.map(|agent| agent.id.place));
        if self.record.settings.is_cluster && !crowded.is_empty() {
            self.console.say(&format!(
                "warning: several nodes share a host ({crowded}), so both copies of a page may be on \
                 it, and the job would not survive its loss. Start one node on each host, and use \
                 --ranks for more ranks"
            ));
        }
        if first_place != 0 && !self.record.has_witness && !self.options.is_built_in {
            self.console.say(&format!(
                "rank 0 runs on {}, where its folder is, and so does not get the job's standard input",
                agents[first_place].host
            ));
        }
        let odd =
            (0..facts.len()).filter(|&place| facts[place].fingerprint != facts[0].fingerprint);
        let odd = self.record.hosts(odd);
        if !self.options.is_built_in && !odd.is_empty() {
            self.console.say(&format!(
                "warning: the program or its arguments on {odd} differ from those on {}",
                agents[0].host
            ));
        }
    }

    fn open_again(&self, config: &JobConfig) -> Result<StoreOutcome> {
        let claimed = self.claim_as_assigned()?;
        let store = claimed.open()?;
        ensure!(
            store.catalogue().store == config.store,
            "the job cannot recover: all its nodes' folders in {:?} are missing. Put them back, and run it with --resume",
            self.options.root
        );
        if store.catalogue().finished_run == self.record.run {
            return Ok(StoreOutcome::Finished);
        }
        let layout = store.catalogue().layout.clone();
        let is_absent = |node| !self.work.places.contains(&self.record.place_of(node));
        let absent = layout.live().filter(|&node| is_absent(node)).count();
        if absent > 1 && !store.catalogue().files.is_empty() {
            return Ok(StoreOutcome::OutOfReach(layout));
        }
        let mut goal = StoreGoal::new(Layout::full(layout.nodes), store.catalogue().folders());
        for node in layout.lost.iter().copied().chain((0..layout.nodes).map(NodeId)) {
            if !goal.layout.has(node) {
                continue;
            } else if is_absent(node) {
                goal.layout.lost.push(node);
            } else if self.record.assignments[node.0].disk_failure.is_some() {
                goal.leave_out_failed(node);
            }
        }
        let store = claimed.make_writable(store, goal).context("the job cannot recover")?;
        Ok(StoreOutcome::Opened { store, config: config.clone(), node_places: Vec::new() })
    }

    fn close(&self) -> Result<StoreOutcome> {
        let claimed = self.claim_as_assigned()?;
        let mut store = claimed.open()?;
        let has_committed = store.catalogue().finished_run == self.record.run;
        if has_committed && store.catalogue().changed().next().is_some() {
            match self.options.is_temporary {
                true => self
                    .console
                    .say("the job's files go with its temporary folder. Give --dir to keep them"),
                false => store::warn_if_single(&store, self.console),
            }
        }
        store::tidy(&mut store);
        Ok(if has_committed { StoreOutcome::Finished } else { StoreOutcome::Closed })
    }
}
