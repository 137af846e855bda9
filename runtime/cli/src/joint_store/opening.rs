//! Readies the store for a job or for its recovery, and tidies it afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use pagemesh_checkpoint::Program;
use pagemesh_membership::{Charter, Opened, Record, StoreOutcome, StoreWork};
use pagemesh_pfs::{Layout, NodeId, Store};

use super::calls::{Answer, Call, Facts};
use super::disks::RemoteDisks;
use super::worker::Caller;
use super::{charter, kinship, resume, seating};
use crate::console::say;
use crate::job::Job;
use crate::store;

pub struct Task {
    pub work: StoreWork,
    pub job: Arc<Job>,
    pub record: Record,
    pub root: PathBuf,
}

type JointStore<'a> = Store<RemoteDisks<'a>>;

impl Task {
    pub fn run(&self, caller: &Caller) -> StoreOutcome {
        let outcome = match &self.record.charter {
            None if self.work.is_closing => Ok(StoreOutcome::Closed),
            Some(_) if self.work.is_closing => self.close(caller),
            None => self.open_first(caller),
            Some(charter) => self.open_again(caller, charter),
        };
        outcome.unwrap_or_else(|error| StoreOutcome::Failed(format!("{error:#}")))
    }

    fn examine(&self, caller: &Caller) -> Result<BTreeMap<usize, Facts>> {
        let examine = |&place: &usize| match caller.call(place, Call::Examine) {
            Ok(Answer::Facts(facts)) => Ok((place, *facts)),
            Ok(_) => bail!("{} does not say what it has", self.record.hosts([place])),
            Err(error) => bail!("on {}: {error}", self.record.hosts([place])),
        };
        self.work.places.iter().map(examine).collect()
    }

    fn open<'a>(
        &self,
        caller: &'a Caller,
        facts: &BTreeMap<usize, Facts>,
        places: BTreeMap<NodeId, usize>,
    ) -> Result<JointStore<'a>> {
        for (&node, &place) in &places {
            caller.call(place, Call::Claim(node))?;
        }
        let is_there = |node: &&NodeId| {
            facts[&places[node]].folders.iter().any(|folder| folder.node == **node)
        };
        let present = places.keys().filter(is_there).copied().collect();
        store::open_on(
            RemoteDisks { caller, places, present },
            &self.root,
            self.record.agents().len(),
        )
    }

    /// With the folders of those nodes whose agents can be reached.
    fn open_as_seated<'a>(&self, caller: &'a Caller) -> Result<JointStore<'a>> {
        let seats = (0..).map(NodeId).zip(self.record.seats.iter().map(|seat| seat.holder.place));
        let places = seats.filter(|(_, place)| self.work.places.contains(place)).collect();
        self.open(caller, &self.examine(caller)?, places)
    }

    fn opened(
        &self,
        mut store: JointStore,
        layout: Layout,
        charter: Charter,
        seating: Vec<usize>,
    ) -> Result<StoreOutcome> {
        let is_whole = store::make_writable(&mut store, &self.root, layout)?;
        let (catalogue, next_commit) = (store.catalogue().clone(), store.draft().commit);
        Ok(StoreOutcome::Opened(Box::new(Opened {
            charter,
            seating,
            catalogue,
            next_commit,
            is_whole,
        })))
    }

    /// What the hosts have, once nothing is left there that would only be in the way.
    fn examine_first(&self, caller: &Caller) -> Result<BTreeMap<usize, Facts>> {
        let facts = self.examine(caller)?;
        if !self.record.settings.is_cluster {
            return Ok(facts);
        }
        let seen: Vec<_> = facts.values().map(|facts| &facts.folders[..]).collect();
        let strays = kinship::find_empty_strays(&seen, &self.record, &self.root)?;
        for &(place, node) in &strays {
            caller.call(place, Call::Discard(node))?;
        }
        if strays.is_empty() { Ok(facts) } else { self.examine(caller) }
    }

    fn open_first(&self, caller: &Caller) -> Result<StoreOutcome> {
        let (facts, root, nodes) =
            (self.examine_first(caller)?, &self.root, self.record.agents().len());
        let seen: Vec<_> = facts.values().map(|facts| &facts.folders[..]).collect();
        let places = seating::seat(&seen).map_err(|(node, place)| {
            anyhow!(
                "{} has more of the store's folders in {root:?} than it runs nodes. Move node-{node} \
                 to the same path on a host that has none",
                self.record.hosts([place])
            )
        })?;
        let seating = places.values().take(nodes).copied().collect();
        let mut store = self.open(caller, &facts, places.clone())?;
        if self.record.settings.is_cluster && !store.catalogue().files.is_empty() {
            let folder =
                |node| facts[places.get(&node)?].folders.iter().find(|folder| folder.node == node);
            let chosen = store.catalogue().layout.live().map(|node| (node, folder(node)));
            kinship::check_complete(chosen, store.catalogue().commit, root)?;
        }
        let (theirs, ours) = (store.catalogue().page_bytes, pagemesh_link::page_bytes());
        ensure!(
            theirs == ours,
            "the store in {root:?} has pages of {theirs} bytes, and this machine has {ours}. Export its files and \
             import them into a new store"
        );

        let facts: Vec<_> = facts.into_values().collect();
        let ranks = self.job.options.ranks;
        let wanted =
            charter::program(&facts, ranks.or(self.record.settings.default_ranks).unwrap_or(nodes));
        let saved = resume::choose(&mut store, root, &self.job.options, &wanted)?;
        let is_resumed = saved.is_some();
        // `fs resize` cannot reach the disks of other hosts, and a standing store's nodes come and go.
        if !is_resumed && !self.record.settings.is_cluster && self.job.standing_groups.is_empty() {
            store::check_node_count(
                &store,
                root,
                Some(nodes).filter(|_| !store.catalogue().files.is_empty()),
            )?;
        }
        self.warn_of_hosts(&facts, places[&NodeId(0)]);
        let program = match saved {
            // The program's arrays may hold pointers.
            Some(Program { ranks, space_address, space_bytes, .. }) => {
                Program { ranks, space_address, space_bytes, ..wanted }
            }
            None => wanted,
        };
        let charter = Charter {
            store: store.catalogue().store,
            is_resumed,
            ..charter::with_resources(program, &facts, self.job.options.memory)
        };
        self.opened(store, Layout::full(nodes), charter, seating)
    }

    fn warn_of_hosts(&self, facts: &[Facts], first_place: usize) {
        let (agents, mut addresses) = (self.record.agents(), BTreeSet::new());
        let crowded = agents.iter().filter(|agent| !addresses.insert(agent.address.ip()));
        let crowded = self.record.hosts(crowded.map(|agent| agent.id.place));
        if self.record.settings.is_cluster && !crowded.is_empty() {
            say(format_args!(
                "warning: several nodes share a host ({crowded}), so both copies of a page may be on \
                 it, and the job would not survive its loss. Start one node on each host, and use \
                 --ranks for more ranks"
            ));
        }
        if first_place != 0 && !self.record.has_witness && !self.job.is_built_in {
            say(format_args!(
                "rank 0 runs on {}, where its folder is, and so does not get the job's standard input",
                agents[first_place].host
            ));
        }
        let odd =
            (0..facts.len()).filter(|&place| facts[place].fingerprint != facts[0].fingerprint);
        let odd = self.record.hosts(odd);
        if !self.job.is_built_in && !odd.is_empty() {
            say(format_args!(
                "warning: the program or its arguments on {odd} differ from those on {}",
                agents[0].host
            ));
        }
    }

    fn open_again(&self, caller: &Caller, charter: &Charter) -> Result<StoreOutcome> {
        let store = self.open_as_seated(caller)?;
        ensure!(
            store.catalogue().store == charter.store,
            "the job cannot recover: all its nodes' folders in {:?} are missing. Put them back, and run it with --resume",
            self.root
        );
        if store.catalogue().finished_run == self.record.run {
            return Ok(StoreOutcome::Finished);
        }
        let Layout { nodes, lost } = &store.catalogue().layout;
        let mut layout = Layout::full(*nodes);
        for node in lost.iter().copied().chain((0..*nodes).map(NodeId)) {
            if layout.has(node) && !self.work.places.contains(&self.record.agent_of(node).id.place)
            {
                layout.lost.push(node);
            }
        }
        self.opened(store, layout, charter.clone(), Vec::new()).context("the job cannot recover")
    }

    fn close(&self, caller: &Caller) -> Result<StoreOutcome> {
        let mut store = self.open_as_seated(caller)?;
        let has_committed = store.catalogue().finished_run == self.record.run;
        if has_committed && store.catalogue().changed().next().is_some() {
            match self.job.options.dir {
                None => {
                    say("the job's files go with its temporary folder. Give --dir to keep them")
                }
                Some(_) => store::warn_if_single(&store),
            }
        }
        let has_succeeded =
            self.record.verdict.as_ref().is_some_and(|verdict| verdict.exit_code() == 0);
        store::tidy(&mut store, has_committed || has_succeeded);
        Ok(if has_committed { StoreOutcome::Finished } else { StoreOutcome::Closed })
    }
}
