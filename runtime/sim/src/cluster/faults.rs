//! What a test can do to a cluster's processes, hosts and disks.

use pagemesh_membership::{JobStage, NodeNotice, ProcessExit, UserRequest};
use pagemesh_pfs::{FolderId, NodeId};

use super::Cluster;
use super::agents::{self, SimAgent};
use super::node_process::KILLED;

impl Cluster<'_> {
    /// The places of the nodes that the job has not given up.
    pub fn live_places(&self) -> Vec<usize> {
        match self.record.config {
            Some(_) => self.record.layout.live().map(|node| self.record.place_of(node)).collect(),
            None => (0..self.record.agents().len()).collect(),
        }
    }

    /// How many of the live nodes' folders have not been deleted.
    pub fn live_folders_left(&self) -> usize {
        let has_folder = |&node: &NodeId| {
            let host = &self.hosts[self.record.place_of(node)];
            host.disks.has(self.record.assignments[node.0].folder)
        };
        self.record.layout.live().filter(has_folder).count()
    }

    /// Whether the job runs with nothing wrong that it has yet to deal with.
    pub fn is_healthy(&self) -> bool {
        let is_serving = |place: usize| {
            let (host, world) = (&self.hosts[place], &self.world);
            let Some(process) = host.process.as_ref().filter(|_| self.is_reachable(place)) else {
                return false;
            };
            let is_writable = host.disks.with(process.folder, |disk| disk.check_writable().is_ok());
            process.is_working()
                && process.is_serving()
                && process.epoch == self.record.epoch
                && is_writable == Some(true)
                && !world.has_killed_rank()
        };
        self.record.stage == JobStage::Running
            && self.agents.iter().all(|agent| agent.ending.is_none())
            && self.live_places().into_iter().all(is_serving)
    }

    /// Whether the agent at `place` lives, and can talk to the others.
    pub fn is_reachable(&self, place: usize) -> bool {
        let host = &self.hosts[place];
        self.agents[place].member.is_some() && !host.is_frozen && host.side == 0
    }

    pub fn kill_rank(&mut self, place: usize, signal: i32) {
        if let Some(process) = self.hosts[place].process.as_mut()
            && let Some(rank) = self.world.kill_rank(process.node)
        {
            let ending = ProcessExit::Killed(signal);
            process.notices.push(NodeNotice::RankEnded { rank: rank.0, ending });
        }
    }

    pub fn kill_node(&mut self, place: usize) {
        let host = &mut self.hosts[place];
        if let Some(process) = &mut host.process {
            process.end(KILLED, &mut self.world, &host.disks, &mut self.rng);
        }
    }

    pub fn freeze_node(&mut self, place: usize, is_frozen: bool) {
        self.hosts[place].process.iter_mut().for_each(|process| process.is_frozen = is_frozen);
    }

    /// Ends the agent and its node. The agents that can reach its host see that at once.
    pub fn end_agent(&mut self, place: usize) {
        self.kill_node(place);
        let (agent, side) = (&mut self.agents[place], self.hosts[place].side);
        (agent.member, agent.store_task, self.hosts[place].process) = (None, None, None);
        let id = agent.id;
        for (agent, _) in self.agents.iter_mut().zip(&self.hosts).filter(|(_, h)| h.side == side) {
            agent.tell(|member| member.on_gone(id));
        }
    }

    /// Starts another agent at the place of one that has ended, as the launcher does.
    pub fn replace_agent(&mut self, place: usize) {
        let mut id = self.agents[place].id;
        id.incarnation += 1;
        self.agents[place] = SimAgent::start(&agents::info(id), &self.record, self.now);
    }

    /// Freezes the host, or else cuts it off from the others.
    pub fn isolate(&mut self, place: usize, by_freezing: bool) {
        (self.hosts[place].is_frozen, self.hosts[place].side) =
            (by_freezing, (!by_freezing).into());
    }

    /// Thaws every host, and mends the network.
    pub fn reconnect(&mut self) {
        self.hosts.iter_mut().for_each(|host| (host.is_frozen, host.side) = (false, 0));
    }

    pub fn ask_to_rejoin(&mut self) {
        if let Some(place) = (0..self.agents.len()).find(|&place| self.is_reachable(place)) {
            self.agents[place].tell(|member| member.on_request(UserRequest::Rejoin));
        }
    }

    pub fn set_disk_full(&mut self, place: usize, is_full: bool) {
        self.set_write_error(place, is_full.then_some(libc::ENOSPC));
    }

    /// Deletes the folder of the node at `place`. A node that runs can still read its open files.
    pub fn delete_folder(&mut self, place: usize) {
        if let Some(folder) = self.set_write_error(place, Some(libc::ENOENT)) {
            self.hosts[place].disks.replace(folder, None);
        }
    }

    /// Returns the folder of the node at `place`, if it has one.
    fn set_write_error(&mut self, place: usize, errno: Option<i32>) -> Option<FolderId> {
        let node = self.record.node_at(place)?;
        let folder = self.record.assignments[node.0].folder;
        self.hosts[place].disks.with(folder, |disk| disk.write_error = errno)?;
        self.world.set_write_error(node, errno);
        Some(folder)
    }

    /// Ends every process, and loses some of what the disks have not synced.
    pub fn cut_power(&mut self) {
        (0..self.agents.len()).for_each(|place| self.end_agent(place));
        self.hosts.iter().for_each(|host| host.disks.cut_power(&mut self.rng));
    }
}
