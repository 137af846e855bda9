//! Takes a store up and down many times, with losses, full disks, dead agents and power cuts.
//!
//! After each `up`, every block must have the contents that were last saved or later ones. Anything
//! but its latest contents must be reported as stale, and no freed block may be back. After each
//! save, no file may be left that nothing needs, and none be gone that the store never loaded.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pagemesh_blockstore::save::{SaveFile, SaveId, SaveStage};
use pagemesh_blockstore::{AgentReply, AgentRpc, BlockView, ClusterManager, force_save, peer_id};
use pagemesh_blockstore_client::{
    AllocRequest, Answer, Attachment, Cause, GroupId, GroupOp, MetadataRequest, PeerId, Protocol,
    StoreCall,
};
use pagemesh_membership::MemberId;

use super::blocks::values_in;
use super::clients::{CallReply, Harness};
use super::cluster::NODE_TIMEOUT;
use super::{CaseCounts, PlantedBug, count};

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const CYCLES: usize = 5;
/// Long enough for a store with a majority to get past a node that is away.
const CALL_LIMIT: Duration = NODE_TIMEOUT.saturating_mul(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shutdown {
    Down,
    Signal,
    Force,
    PowerCut,
}

/// What is known of the block of one name. Each put writes a higher number than all before.
#[derive(Clone, Copy)]
struct ExpectedBlock {
    id: GroupId,
    /// The last put that was answered.
    latest: u64,
    /// The contents that the store came up with, which a save has.
    saved: Option<u64>,
}

struct SaveRun<'a> {
    harness: Harness,
    rng: Rng,
    tally: &'a mut CaseCounts,
    blocks: BTreeMap<&'static str, ExpectedBlock>,
    /// `blocks` as the store came up, for when it ends without a save.
    at_start: BTreeMap<&'static str, ExpectedBlock>,
    /// The files of saves that never counted, and that a later run has passed over.
    foreign: BTreeSet<SaveFile>,
    /// The saves that were begun and never counted.
    uncounted: BTreeSet<SaveId>,
    /// The last number that was written or used as an id.
    counter: u64,
}

impl AgentRpc for Harness {
    fn ask(&mut self, requests: Vec<(MemberId, MetadataRequest)>, _: usize) -> Vec<AgentReply> {
        let ask = |(agent, request): (MemberId, MetadataRequest)| {
            let deadline = self.cluster.now + CALL_LIMIT;
            loop {
                let call = StoreCall::Metadata(request.clone());
                match self.try_call(call, Attachment::new(), Some(peer_id(agent)))? {
                    (Ok(Answer::NotYet), _) if self.cluster.now > deadline => return None,
                    (Ok(Answer::NotYet), _) => {}
                    (outcome, _) => return Some(outcome),
                }
            }
        };
        requests.into_iter().map(ask).collect()
    }
}

impl Harness {
    /// Makes a call. Returns `None` if there is no answer in time.
    fn try_call(
        &mut self,
        call: StoreCall,
        attachment: Attachment,
        agent: Option<PeerId>,
    ) -> Option<CallReply> {
        let reply = self.call_within(call, attachment, agent, CALL_LIMIT);
        reply.expect("only programs with checks of their own fail")
    }
}

/// Runs the seed twice: once with the power on during every disk call, and once with a power cut at
/// one of those calls.
pub fn run(seed: u64, bug: Option<PlantedBug>, tally: &mut CaseCounts) -> Result<(), String> {
    let calls = run_with_cut(seed, bug, None, tally)?;
    let call = Rng::with_seed(!seed).usize(..calls);
    run_with_cut(seed, bug, Some(call), tally).map(drop)
}

/// Cuts the power of all hosts at the disk call of number `cut_at`. Returns the number of disk calls.
pub fn run_with_cut(
    seed: u64,
    bug: Option<PlantedBug>,
    cut_at: Option<usize>,
    tally: &mut CaseCounts,
) -> Result<usize, String> {
    let mut rng = Rng::with_seed(seed);
    let harness = Harness::new(rng.fork(), bug);
    harness.cluster.disks.faults().cut_at = cut_at;
    let (blocks, at_start, foreign, uncounted) = Default::default();
    let mut run = SaveRun { harness, rng, tally, blocks, at_start, foreign, uncounted, counter: 0 };
    for _ in 0..CYCLES {
        run.come_up()?;
        run.use_blocks()?;
        run.lose_nodes()?;
        run.go_down()?;
    }
    run.come_up()?;
    Ok(run.harness.cluster.disks.faults().calls)
}

impl SaveRun<'_> {
    fn count(&mut self, what: &str, has_happened: bool) {
        count(self.tally, what, has_happened.into());
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    /// The number that was written, if the put was answered.
    fn put(&mut self, id: GroupId) -> Option<u64> {
        let (value, put) = (self.next_number(), GroupOp::Put { range: 0..8, fence: None });
        let attachment = vec![value.to_le_bytes().to_vec().into()];
        let (outcome, _) =
            self.harness.try_call(StoreCall::Group(id, put, Duration::ZERO), attachment, None)?;
        outcome.ok().map(|_| value)
    }

    /// Reads a block's number. Returns `None` if the block is lost.
    fn get(&mut self, id: GroupId) -> Result<Option<u64>, String> {
        let get = GroupOp::Get { ranges: std::iter::once(0..8).collect(), fence: None };
        let call = StoreCall::Group(id, get, Duration::ZERO);
        match self.harness.try_call(call, Attachment::new(), None) {
            Some((Ok(_), attachment)) => Ok(Some(values_in(&attachment)[0])),
            Some((Err(refusal), _)) if refusal.cause == Cause::DataLost => Ok(None),
            other => Err(format!("a store that has just come up answers {other:?}")),
        }
    }

    /// If the power has failed during a disk call, counts that, reboots, and returns true.
    fn reboot_after_cut(&mut self) -> bool {
        let Some(call) = self.harness.cluster.disks.faults().failed_call.take() else {
            return false;
        };
        self.count(&format!("power cut at {call}"), true);
        self.harness.cluster.disks.reboot(&mut self.rng);
        true
    }

    fn come_up(&mut self) -> Result<(), String> {
        self.harness.cluster.disks.faults().full.clear();
        let started =
            self.harness.cluster.bring_up(self.rng.usize(1..6)).and_then(|()| self.harness.heal());
        if self.reboot_after_cut() {
            return self.come_up();
        }
        started?;
        let overview = self.harness.cluster.overview().ok_or("nobody leads")?;
        if let Some(failure) = overview.failure {
            return Err(failure);
        }
        let is_known = |name: &str| self.blocks.contains_key(name);
        if let Some(BlockView { name, .. }) =
            overview.blocks.iter().find(|block| !block.name.as_deref().is_some_and(is_known))
        {
            return Err(format!("the freed block {name:?} is back"));
        }
        for (name, expected) in self.blocks.clone() {
            let view = overview.blocks.iter().find(|block| block.name.as_deref() == Some(name));
            let view = view.ok_or(format!("block {name} is not listed"))?;
            let id = GroupId::parse(&view.id).expect("it is an id");
            let value = self.get(id)?;
            let is_stale =
                view.stale && self.harness.cluster.bug != Some(PlantedBug::HidesStaleness);
            if value < expected.saved {
                return Err(format!("block {name} has lost its saved contents: it has {value:?}"));
            }
            let is_behind = value.is_some_and(|value| value < expected.latest);
            if is_behind && !is_stale {
                return Err(format!("block {name} is out of date, and not reported"));
            }
            self.count("back from an earlier save", is_behind && value == expected.saved);
            self.count("lagging copy", is_behind && value > expected.saved);
            self.count("back in place of its successor", id != expected.id);
            self.blocks
                .insert(name, ExpectedBlock { id, latest: value.unwrap_or(0), saved: value });
        }
        self.at_start = self.blocks.clone();
        Ok(())
    }

    /// Makes, replaces, frees and writes blocks.
    fn use_blocks(&mut self) -> Result<(), String> {
        for name in NAMES {
            let known = self.blocks.get(name).copied();
            match (known, self.rng.u8(..6)) {
                (Some(ExpectedBlock { id, .. }), 0) => {
                    self.harness.require(MetadataRequest::Free(id))?;
                    self.blocks.remove(name);
                    self.count("freed", true);
                }
                (None, _) | (_, 1) => {
                    let (id, latest) = self.publish(name)?;
                    let saved = known.and_then(|known| known.saved);
                    self.blocks.insert(name, ExpectedBlock { id, latest, saved });
                }
                _ => {}
            }
        }
        self.write_all();
        Ok(())
    }

    fn publish(&mut self, name: &str) -> Result<(GroupId, u64), String> {
        let id = GroupId(self.next_number());
        let request = AllocRequest {
            bytes: 8,
            copies: Some(self.rng.usize(1..=self.harness.cluster.hosts.len().min(3))),
            protocol: if self.rng.bool() { Protocol::WriteAll } else { Protocol::Majority },
            is_spread: false,
            is_hashed: true,
            name: Some(name.to_owned()),
        };
        self.harness.require(MetadataRequest::Alloc { id, request, is_draft: true })?;
        let value = self.put(id).ok_or("a new block takes no put")?;
        if let Answer::Replaced(Some(old)) =
            self.harness.require(MetadataRequest::Publish { id, name: name.to_owned() })?
        {
            self.harness.require(MetadataRequest::Free(old))?;
        }
        Ok((id, value))
    }

    fn write_all(&mut self) {
        for (name, expected) in self.blocks.clone() {
            if let Some(latest) = self.put(expected.id) {
                self.blocks.insert(name, ExpectedBlock { latest, ..expected });
            }
        }
    }

    fn lose_nodes(&mut self) -> Result<(), String> {
        let count = self.rng.usize(..3);
        for place in self.harness.victims(count) {
            self.harness.cluster.kill_node(place);
        }
        self.harness.heal()
    }

    /// Cuts a minority off while the others go on, so that its copies lag, and then kills hosts.
    fn lose_hosts(&mut self) -> Result<(), String> {
        let hosts = self.harness.cluster.hosts.len();
        let places = self.harness.victims(hosts);
        if self.rng.bool() {
            self.harness.cluster.cut_off.extend(&places[..(hosts - 1) / 2]);
            self.write_all();
        }
        let survivors = self.rng.usize(1..=hosts);
        places[survivors..].iter().for_each(|&place| self.harness.cluster.kill_host(place));
        self.count("forced without a majority", 2 * survivors <= hosts);
        self.harness.run_for_up_to(2 * NODE_TIMEOUT)
    }

    /// Returns whether the save counts.
    fn save(&mut self, exit: Shutdown) -> Result<bool, String> {
        let members = Vec::from_iter(self.harness.cluster.hosts.values().map(|host| host.id));
        match exit {
            Shutdown::Down => return Ok(self.harness.close().is_ok()),
            Shutdown::Force => {
                self.lose_hosts()?;
                return Ok(force_save(&mut self.harness, &members, "", self.rng.u64(..)).is_ok());
            }
            Shutdown::Signal => {
                for place in self.harness.victims(usize::from(members.len() > 2)) {
                    self.harness.cluster.kill_host(place);
                }
                for _ in 0..8 {
                    let hosts = self.harness.cluster.hosts.values_mut();
                    hosts
                        .filter_map(|host| host.agent.as_mut())
                        .for_each(ClusterManager::terminate);
                    self.harness.run_for(NODE_TIMEOUT / 2)?;
                }
            }
            Shutdown::PowerCut => {}
        }
        Ok(self.harness.cluster.hosts.values().any(|host| host.has_committed))
    }

    fn go_down(&mut self) -> Result<(), String> {
        let exit = match self.rng.usize(..6) {
            0 | 1 => Shutdown::Down,
            2 => Shutdown::Signal,
            3 | 4 => Shutdown::Force,
            _ => Shutdown::PowerCut,
        };
        if self.rng.u8(..3) == 0 {
            let victims = self.harness.victims(1);
            self.harness.cluster.disks.faults().full.extend(victims);
        }
        let is_reported_saved = self.save(exit)?;
        self.harness.cluster.kill_all_hosts();
        let was_cut = self.reboot_after_cut();
        if exit == Shutdown::PowerCut {
            self.harness.cluster.disks.reboot(&mut self.rng);
        }
        let cluster = &self.harness.cluster;
        let files = BTreeSet::from_iter(cluster.disks.inspect().list_all());
        let is_new = |file: &&SaveFile| cluster.attempted_saves.contains(&file.save);
        let is_on_disk = files.iter().filter(is_new).any(|file| file.stage == SaveStage::Committed);
        if cluster.is_save_marked && !is_on_disk {
            return Err("a save that was marked as whole is not marked any more".to_owned());
        }
        if let Some(file) = self.foreign.difference(&files).next() {
            return Err(format!("{file}, which the store does not come from, is gone"));
        }
        // A save that the power cut has interrupted counts if any rename has reached its disk.
        let is_saved = if was_cut { is_on_disk } else { is_reported_saved };
        if !is_saved {
            self.foreign.extend(files.iter().filter(is_new));
            self.uncounted.extend(&cluster.attempted_saves);
            self.blocks = self.at_start.clone();
        }
        let has_full_disk = !cluster.disks.faults().full.is_empty();
        self.count(&format!("{exit:?}"), true);
        self.count(&format!("{exit:?} {}", if is_saved { "saved" } else { "refused" }), true);
        self.count("saved past a bad disk", is_saved && has_full_disk);
        self.count("foreign file", is_saved && !self.foreign.is_empty());
        // After a power cut, the files that the save replaces stay until the next save.
        if is_saved && !was_cut { self.check_needed(&files) } else { Ok(()) }
    }

    /// Each file that is left of an earlier save must have a copy of something that the last lacks.
    fn check_needed(&self, files: &BTreeSet<SaveFile>) -> Result<(), String> {
        let mut folders = self.harness.cluster.disks.inspect();
        let files = files.iter().copied().filter(|file| !self.uncounted.contains(&file.save));
        let committed = files.clone().filter(|file| file.stage == SaveStage::Committed);
        let last = committed.max_by_key(|file| file.save).ok_or("no file is committed")?;
        let head = folders.read_head(last).ok_or("the last save is damaged")?;
        let lost = head.descriptor.summary().lost;
        let mut is_needed = |file: &SaveFile| match folders.read_head(*file) {
            Some(head) => head.copies().any(|id| lost.contains(&id)),
            // A power cut has brought back a failed write, and nobody can tell what that holds.
            None => !lost.is_empty(),
        };
        match files.filter(|file| file.save != last.save).find(|file| !is_needed(file)) {
            Some(file) => Err(format!("{file} is left, though nothing needs it")),
            None => Ok(()),
        }
    }
}
