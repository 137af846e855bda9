//! `pagemesh down --force`: leads a forced save over real connections.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pagemesh_blockstore::{AgentReply, AgentRpc, ForcedSave, Overview, force_save, time_to_save};
use pagemesh_blockstore_client::{Answer, MetadataRequest, PeerId, random_number};
use pagemesh_membership::MemberId;

use super::admin::{StoreAdmin, contacts};
use crate::bootstrap::message::VERSION;

/// An agent that is silent for this long is left out.
const SILENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);

/// One connection for each agent, which asks no other.
struct AgentConnections(Vec<(MemberId, StoreAdmin)>);

fn ask_one(admin: &mut StoreAdmin, request: &MetadataRequest, deadline: Instant) -> AgentReply {
    loop {
        match admin.request_within(request.clone(), SILENCE) {
            Some(Ok(Answer::NotYet)) if Instant::now() < deadline => std::thread::sleep(POLL),
            Some(Ok(Answer::NotYet)) => return None,
            reply => return reply,
        }
    }
}

impl AgentRpc for AgentConnections {
    fn ask(&mut self, requests: Vec<(MemberId, MetadataRequest)>, bytes: usize) -> Vec<AgentReply> {
        let deadline = Instant::now() + time_to_save(bytes);
        std::thread::scope(|scope| {
            let mut threads = Vec::from_iter(requests.iter().map(|_| None));
            for (agent, admin) in &mut self.0 {
                if let Some(index) = requests.iter().position(|(asked, _)| asked == agent) {
                    let request = &requests[index].1;
                    threads[index] = Some(scope.spawn(move || ask_one(admin, request, deadline)));
                }
            }
            threads.into_iter().map(|thread| thread?.join().expect("it does not panic")).collect()
        })
    }
}

pub fn save(admin: &StoreAdmin, overview: &Overview) -> Result<ForcedSave> {
    ensure!(
        admin.credentials.can_force_save(),
        "the store runs an older pagemesh, which has no --force. Use `pagemesh down`, or --without-saving"
    );
    // The agent that has described the store may not have heard of the latest to join.
    let mut connections = Vec::new();
    for contact in contacts(overview).into_iter().chain(admin.credentials.agents.iter().copied()) {
        let (PeerId::Agent { place, incarnation }, _) = contact else { continue };
        let agent = MemberId { place, incarnation };
        if connections.iter().all(|(known, _)| *known != agent) {
            connections.push((agent, admin.to_one_agent(contact)?));
        }
    }
    let members = Vec::from_iter(connections.iter().map(|&(agent, _)| agent));
    force_save(&mut AgentConnections(connections), &members, VERSION, random_number()?)
        .map_err(anyhow::Error::msg)
}
