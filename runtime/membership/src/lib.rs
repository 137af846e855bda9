//! Internal to pagemesh, with no stable interface: how a job agrees on its members and its epochs.
//!
//! Beside each node runs an agent, which is a [`Member`] of a Raft group; a launcher is one too, as
//! a witness. The group keeps one value, the job's [`Record`]. Each member brings its node in line
//! with the record, and sends the leader a [`MemberReport`]. The leader proposes the next record.
//!
//! Records and reports are whole states, never changes. So any message may be lost, and any member
//! can take over as the leader with nothing handed over. Nothing here does I/O or reads a clock.

mod activity;
mod announcements;
mod director;
mod disk_monitor;
mod failure_detector;
mod group;
mod member;
mod node_host;
mod notice;
pub mod opening;
mod recent_events;
mod reconciler;
mod record;
mod report;
mod schedule;
mod settings;
mod store_work;
mod verdict;

pub use activity::{Activity, Bounce, CheckpointTimes, Elements, MAX_BOUNCED_PAGES, RankTime};
pub use failure_detector::{ELECTION_SPEEDUP, FailureDetector};
pub use group::{RaftGroup, Replicated};
pub use member::{Member, MemberMessage};
pub use node_host::{NodeHost, NodeOrder};
pub use notice::{NodeError, NodeNotice, ResourceFailure};
pub use pagemesh_os::process::ProcessExit;
pub use record::{Assignment, JobConfig, JobStage, MemberId, MemberInfo, Record, RollbackEntry};
pub use report::{FolderState, MemberReport, RankReport, UserRequest};
pub use settings::{JobSettings, LINGER, TICK, TICKS_PER_BEAT};
pub use store_work::{OpenedStore, StoreOutcome, StoreWork};
pub use verdict::Verdict;
