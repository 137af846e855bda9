//! What a job's members send each other, and what the launcher tells an agent that it starts.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use pagemesh_membership::opening::{DiskCall, DiskReply};
use pagemesh_membership::{MemberId, MemberInfo, MemberMessage, Record};
use pagemesh_net::{Mesh, Secret};
use serde::{Deserialize, Serialize};

use super::spec::JobSpec;
use crate::status::JobStatus;

pub type JobMesh = Mesh<MemberId, AgentMessage>;

/// Raft's term, and a number that rises with each of the leader's disk calls.
pub type DiskCallId = (u64, u64);

#[derive(Serialize, Deserialize)]
pub enum AgentMessage {
    /// Asks to join. It is repeated until `Rejected` or `Welcome` answers it.
    Hello(Hello),
    /// The hello has arrived, and others have yet to join.
    Wait,
    /// The receiver cannot join, and the sender has told the user why.
    Rejected,
    Welcome {
        /// Whose hello this answers. An agent that tries again may listen at another address.
        member: MemberInfo,
        record: Arc<Record>,
        /// How long ago the coordinator began, so that all members count time from one moment.
        elapsed: Duration,
    },
    /// Passes between members that have joined. The receiver drops it unless the number is that of
    /// its own run of the job.
    Job(u64, JobMessage),
}

#[derive(Serialize, Deserialize)]
pub enum JobMessage {
    Membership(MemberMessage),
    Status(Box<JobStatus>),
    DiskCall(DiskCallId, DiskCall),
    DiskReply(DiskCallId, DiskReply),
}

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub member: MemberInfo,
    pub page_bytes: usize,
    /// Why the member's host cannot run a node.
    pub obstacle: Option<String>,
}

impl Hello {
    /// Fails if the sender's host cannot run a node, or not together with this one.
    pub fn check(&self, own_host: &str) -> Result<()> {
        let (host, ours) = (&self.member.host, pagemesh_os::page_bytes());
        match &self.obstacle {
            Some(obstacle) => bail!("on {host}: {obstacle}"),
            None if self.page_bytes == ours => Ok(()),
            None => bail!(
                "{host} has pages of {} bytes, but {own_host} has {ours}. Use hosts with one page size",
                self.page_bytes
            ),
        }
    }
}

/// All that an agent needs to call the coordinator.
#[derive(Clone, Serialize, Deserialize)]
pub struct CoordinatorInfo {
    pub host: String,
    pub address: SocketAddr,
    pub secret: Secret,
}

/// The job's part of an agent's bootstrap message.
#[derive(Clone, Serialize, Deserialize)]
pub struct JobAgentTask {
    pub id: MemberId,
    pub launcher_id: MemberId,
    pub launcher: CoordinatorInfo,
    pub spec: JobSpec,
    /// The launcher's working folder, for an agent on another host.
    pub working_folder: Option<OsString>,
    /// The folder that the launcher has claimed, for an agent on its machine.
    pub job_folder: Option<OsString>,
}
