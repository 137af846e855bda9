//! A forced save, which needs no majority of the agents: the command leads it instead.
//!
//! The command halts every node that it reaches, so that none acknowledges anything more. From the
//! newest metadata and the versions of the copies, it works out who writes what, and which groups
//! may lag. It commits once every group that has a surviving copy is on some disk.

use std::collections::{BTreeMap, BTreeSet};

use pagemesh_blockstore_client::{Answer, GroupId, MetadataRequest, ProviderId, Refusal};
use pagemesh_membership::MemberId;
use pagemesh_os::codec;
use serde::{Deserialize, Serialize};

use crate::group::CopyStates;
use crate::metadata::StoreMetadata;
use crate::save::{CompletedSave, SaveDescriptor};

/// What the command asks of one agent. Each step may be repeated.
#[derive(Serialize, Deserialize)]
pub(crate) enum ForcedSaveStep {
    /// Answered with an encoded [`HaltReport`], or with `NotYet`.
    Halt,
    /// Starts writing these copies.
    Write(SaveDescriptor, Vec<GroupId>),
    /// Answered with `NotYet` while the node writes.
    AwaitWrite,
    Commit(CompletedSave),
    /// The save has failed, and the node goes on as if it had been frozen.
    Resume,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct HaltReport {
    pub metadata: StoreMetadata,
    /// `None` if the agent's node has ended or is silent.
    pub node: Option<(ProviderId, CopyStates)>,
}

/// The way to the agents, for the command and for the simulator.
pub trait AgentRpc {
    /// Sends each agent its request, and repeats it while the answer is `NotYet`, for as long as it
    /// may take to write `bytes`. Returns the answers in order, with `None` where there was none.
    fn ask(&mut self, requests: Vec<(MemberId, MetadataRequest)>, bytes: usize) -> Vec<AgentReply>;
}

pub type AgentReply = Option<Result<Answer, Refusal>>;

/// A forced save that has been committed.
pub struct ForcedSave {
    pub saved: CompletedSave,
    pub blocks: usize,
    pub spaces: usize,
    /// The agents that have not confirmed their end.
    pub unreached: Vec<MemberId>,
}

struct ForcedAttempt<'a> {
    agents: &'a mut dyn AgentRpc,
    release: &'a str,
    run: u64,
}

/// Saves the store through the `members` that answer. `run` is a random number, which names this
/// attempt. If the attempt fails, the nodes go on.
pub fn force_save(
    agents: &mut dyn AgentRpc,
    members: &[MemberId],
    release: &str,
    run: u64,
) -> Result<ForcedSave, String> {
    let mut attempt = ForcedAttempt { agents, release, run };
    let mut forced = attempt.prepare(members).map_err(|reason| {
        attempt.ask(members.iter().map(|&agent| (agent, ForcedSaveStep::Resume)), 0);
        format!("the store was not saved, and stays up: {reason}")
    })?;
    let reached = members.iter().filter(|agent| !forced.unreached.contains(agent));
    let commits =
        attempt.ask(reached.map(|&agent| (agent, ForcedSaveStep::Commit(forced.saved.clone()))), 0);
    let mut is_marked = false;
    for (agent, reply) in commits {
        match reply {
            Some(Ok(_)) => is_marked |= forced.saved.writers.contains(&agent.place),
            Some(Err(refusal)) => forced.saved.warnings.push(refusal.message),
            None => forced.unreached.push(agent),
        }
    }
    if !is_marked {
        return Err(format!(
            "the save is written, but no node has confirmed that it is marked as whole. If the store is still up, try again; if not, `up` says how to use the files. {}",
            forced.saved.warnings.join("; ")
        ));
    }
    Ok(forced)
}

impl ForcedAttempt<'_> {
    fn ask(
        &mut self,
        steps: impl Iterator<Item = (MemberId, ForcedSaveStep)>,
        bytes: usize,
    ) -> Vec<(MemberId, AgentReply)> {
        let request = |(agent, step): (MemberId, ForcedSaveStep)| {
            let step = codec::to_bytes(&(self.run, step));
            (agent, MetadataRequest::ForceSave { release: self.release.to_owned(), step })
        };
        let requests = Vec::from_iter(steps.map(request));
        let asked = Vec::from_iter(requests.iter().map(|&(agent, _)| agent));
        asked.into_iter().zip(self.agents.ask(requests, bytes)).collect()
    }

    fn prepare(&mut self, members: &[MemberId]) -> Result<ForcedSave, String> {
        let (mut newest, mut nodes) = (None::<StoreMetadata>, BTreeMap::new());
        let (mut agent_of, mut unreached, mut reason) = (BTreeMap::new(), Vec::new(), None);
        for (agent, reply) in
            self.ask(members.iter().map(|&agent| (agent, ForcedSaveStep::Halt)), 0)
        {
            let Some(Ok(Answer::Bytes(report))) = reply else {
                reason = reply.and_then(Result::err).map(|refusal| refusal.message).or(reason);
                unreached.push(agent);
                continue;
            };
            let HaltReport { metadata, node } =
                codec::decode(&report).map_err(|error| error.to_string())?;
            agent_of.extend(node.as_ref().map(|&(node, _)| (node, agent)));
            nodes.extend(node);
            newest = newest.into_iter().chain([metadata]).max_by_key(|known| known.commands);
        }
        let Some(metadata) = newest.filter(|_| !nodes.is_empty()) else {
            return Err(reason.unwrap_or("none of its nodes answers".to_owned()));
        };
        let is_reached = |agent| members.contains(&agent) && !unreached.contains(&agent);
        let is_partial = !metadata.nodes.values().all(|record| is_reached(record.agent));
        let (descriptor, writers) = metadata.plan_forced_save(&nodes, is_partial, self.run)?;

        let writes = agent_of.iter().map(|(node, &agent)| {
            let copies = writers.iter().filter(|(_, nodes)| nodes.contains(node));
            (agent, ForcedSaveStep::Write(descriptor.clone(), copies.map(|(&id, _)| id).collect()))
        });
        self.ask(writes, 0);
        let waits = agent_of.values().map(|&agent| (agent, ForcedSaveStep::AwaitWrite));
        let (mut written, mut warnings) = (BTreeSet::new(), Vec::new());
        for (agent, reply) in self.ask(waits, metadata.used_bytes()) {
            match reply {
                Some(Ok(_)) => drop(written.insert(agent.place)),
                Some(Err(refusal)) => warnings.push(format!("node {}: {refusal}", agent.place)),
                None => warnings.push(format!("node {} does not answer", agent.place)),
            }
        }
        let is_written =
            |nodes: &Vec<ProviderId>| nodes.iter().any(|at| written.contains(&at.place));
        if written.is_empty() || !writers.values().all(is_written) {
            return Err(format!("{}. Mend that, and try again", warnings.join("; ")));
        }
        let summary = descriptor.summary();
        warnings.extend(metadata.describe_unsaved(&descriptor, |id| writers.contains_key(&id)));
        let classes = descriptor.listing.iter().map(|listed| listed.spec.class);
        Ok(ForcedSave {
            blocks: classes.clone().filter(Option::is_none).count(),
            spaces: classes.flatten().filter(|class| class.index == 0).count(),
            saved: CompletedSave { summary, writers: written, warnings },
            unreached,
        })
    }
}
