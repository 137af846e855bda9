//! Runs the nodes' processes, and those steps of the world that the hosts' state allows.

use pagemesh_checkpoint::{EpochPlan, Level, NodeChange};
use pagemesh_membership::{NodeError, NodeNotice};
use pagemesh_pfs::{DiskError, NodeId};

use super::host::SimHost;
use super::{Cluster, expect};
use crate::{Bug, Case, Step, Tally, Violation, World};

impl Cluster<'_> {
    pub(super) fn send_heartbeats(&mut self) {
        for host in self.hosts.iter_mut().filter(|host| !host.is_frozen) {
            if let Some(process) = host.process.as_mut().filter(|process| process.is_working()) {
                process.notices.push(NodeNotice::Counters(Box::default()));
                if host.is_disk_hung && self.world.waits_for_disk(process.node) {
                    process.notices.push(NodeNotice::WaitsForDisk { answered: 0 });
                }
            }
        }
    }

    pub(super) fn run_node_process(&mut self, place: usize) -> Result<(), Violation> {
        if self.sees_closed_links && self.rng.u32(..4) == 0 {
            self.notice_closed_link(place);
        }
        let SimHost { process: Some(process), disks, is_frozen: false, .. } =
            &mut self.hosts[place]
        else {
            return Ok(());
        };
        process.run(&mut self.world, disks, &mut self.rng, |world, node, mut plan| {
            let is_from_store = self.opened_epochs.contains(&plan.epoch);
            let first = self.plans.entry(plan.epoch).or_insert_with(|| {
                if !is_from_store {
                    count_rollback(self.tally, &plan);
                }
                plan.clone()
            });
            expect(*first == plan, "one plan for each epoch")?;
            if world.shape.bug == Some(Bug::ForgetRestart) {
                plan.reconfiguration.take_if(|new| matches!(new.change, NodeChange::Restarted(_)));
            }
            world.begin(node, plan, is_from_store)
        })
    }

    /// Lets the node at `place` find that a peer has left the epoch that it serves.
    fn notice_closed_link(&mut self, place: usize) {
        let host = &self.hosts[place];
        let Some(own) = &host.process else { return };
        if host.is_frozen || !own.is_working() || !own.is_serving() || own.has_lost_link {
            return;
        }
        let has_left = |&peer: &NodeId| {
            let other = &self.hosts[self.record.place_of(peer)];
            let is_in_epoch = other.process.as_ref().is_some_and(|peer| peer.epoch == own.epoch);
            other.side == host.side && !is_in_epoch
        };
        let Some(peer) = self.plans[&own.epoch].layout().live().find(has_left) else { return };
        let own = self.hosts[place].process.as_mut().expect("it serves");
        let error = NodeError::LinkLost { node: own.node.0, peer: peer.0, reason: "closed".into() };
        own.notices.push(NodeNotice::Failed(error));
        own.has_lost_link = true;
    }

    pub(super) fn step_world(&mut self) -> Result<(), Violation> {
        self.scheduler.expects_progress = self.is_healthy();
        let mut working = vec![None; self.record.assignments.len().max(self.hosts.len())];
        for host in self.hosts.iter().filter(|host| !host.is_frozen) {
            if let Some(process) = host.process.as_ref().filter(|process| process.is_working()) {
                working[process.node.0] = Some(host);
            }
        }
        let is_possible = |world: &World, step| {
            working[world.node_of(step)].is_some_and(|host| match step {
                Step::Deliver { from, .. } => {
                    self.hosts[self.record.place_of(NodeId(from))].side == host.side
                }
                Step::RunDiskTask(_) => !host.is_disk_hung,
                _ => true,
            })
        };
        let observe = |_: &World, step| {
            self.steps += 1;
            (self.observe)(&step);
            Ok(())
        };
        let (limit, rng) = (self.rng.usize(1..=self.pace), &mut self.rng);
        let result =
            self.scheduler.advance(&mut self.world, limit, rng, self.tally, is_possible, observe);
        let Err(Violation::WriteRefused { node, errno }) = result else { return result };
        let place = self.record.place_of(NodeId(node));
        let process = self.hosts[place].process.as_mut().expect("its disk has just worked");
        let error = std::io::Error::from_raw_os_error(errno);
        process.fail((&DiskError { folder: process.folder, error }).into());
        self.tally.count(Case::DiskFull, errno == libc::ENOSPC);
        Ok(())
    }
}

fn count_rollback(tally: &mut Tally, plan: &EpochPlan) {
    match plan.reconfiguration.as_ref().map(|new| new.change) {
        None => tally.count(Case::RanksKilled, true),
        Some(NodeChange::Restarted(_)) => tally.count(Case::NodeRestarted, true),
        Some(NodeChange::Returned(_)) => tally.count(Case::NodeReturned, true),
        Some(NodeChange::Lost(node)) => {
            tally.count(if node.0 == 0 { Case::NodeZeroLost } else { Case::NodeLost }, true);
            tally.count(Case::FurtherNodeLost, plan.layout().lost.len() > 1);
        }
    }
    tally.count(Case::CommitFinished, plan.must_finish_commit);
    tally.count(Case::CommitOutbid, plan.must_outbid);
    let target = match plan.checkpoint() {
        None => Case::ToStart,
        Some((Level::Memory, _)) => Case::ToMemory,
        Some((Level::Permanent, _)) => Case::ToPermanent,
    };
    tally.count(target, true);
}
