//! Watches a member's disk: tries a write when the leader asks, and times each unanswered call, so
//! that a hung disk cannot hang the job.

use std::time::Duration;

use pagemesh_pfs::NodeId;

use crate::{JobStage, MemberReport, NodeHost, Record, ResourceFailure, TICK, Verdict};

/// After this long, the user is told what the job is waiting for.
const WARN_AFTER: Duration = Duration::from_secs(60);
/// Replaces `--disk-timeout` in a job that is ending because of a signal or a disk.
const DISK_TIMEOUT_TO_STOP: Duration = Duration::from_secs(5);

/// Who waits for the disk. Each is timed on its own, since both may wait at once.
#[derive(Clone, Copy)]
pub(crate) enum DiskUser {
    Node,
    /// The agent probes the disk, and makes the calls of a leader that opens or closes the store.
    Agent,
}

#[derive(Default)]
pub(crate) struct DiskMonitor {
    /// The place of the member whose disk this is.
    place: usize,
    node_timer: CallTimer,
    agent_timer: CallTimer,
    /// While a probe is under way, the value of `Record::disk_probes` that it answers.
    probing: Option<u64>,
}

impl DiskMonitor {
    pub fn new(place: usize) -> Self {
        Self { place, ..Self::default() }
    }

    pub fn on_tick(&mut self) {
        self.node_timer.waited += TICK;
        self.agent_timer.waited += TICK;
    }

    /// A new process counts its disk calls from zero.
    pub fn on_node_started(&mut self) {
        self.node_timer = CallTimer::default();
    }

    /// Reports the result of a probe that has returned, and starts one if the record asks for it.
    pub fn probe(
        &mut self,
        node: NodeId,
        record: &Record,
        report: &mut MemberReport,
        host: &mut impl NodeHost,
    ) {
        if let Some(count) = self.probing
            && let Some(result) = host.take_probe()
        {
            (report.disk_probes, report.has_failed_probe) = (count, result.is_err());
            self.probing = None;
            if let Err(failure) = result {
                explain_failed_rejoin(node, &failure, record, host);
            }
        }
        let is_due = self.probing.is_none() && report.disk_probes != record.disk_probes;
        if is_due && host.start_probe(record.assignments[node.0].folder) {
            self.probing = Some(record.disk_probes);
        }
    }

    /// Call it regularly while a call is unanswered. `answered` counts the user's earlier calls.
    pub fn on_pending_call(
        &mut self,
        user: DiskUser,
        answered: u64,
        record: &Record,
        report: &mut MemberReport,
        host: &mut impl NodeHost,
    ) {
        let (node, is_stopping) = (record.node_at(self.place), record.stage == JobStage::Stopping);
        let timeout = match record.verdict {
            Some(Verdict::Interrupted(_) | Verdict::Resource(_)) if is_stopping => {
                record.settings.disk_timeout.min(DISK_TIMEOUT_TO_STOP)
            }
            _ => record.settings.disk_timeout,
        };
        let describe = |waited: Duration| {
            let owner = node.map_or("the job's folder".into(), |node| format!("node {node}"));
            let (host, seconds) = (&record.members[self.place].host, waited.as_secs());
            format!("the disk of {owner} on {host} has left a request unfinished for {seconds} s")
        };
        let timer = match user {
            DiskUser::Node => &mut self.node_timer,
            DiskUser::Agent => &mut self.agent_timer,
        };
        if timer.call != Some(answered) {
            *timer = CallTimer { call: Some(answered), ..CallTimer::default() };
        }
        if timer.waited <= timeout {
            if timer.waited >= WARN_AFTER && !std::mem::replace(&mut timer.has_warned, true) {
                let (delay, limit) = (describe(timer.waited), timeout.as_secs());
                host.say(format!(
                    "{delay}. The job waits up to {limit} s for it (see --disk-timeout)"
                ));
            }
        } else if report.hung_disk.is_none() {
            let remedy = "Check that disk, or raise --disk-timeout if it is only slow".into();
            let failure = ResourceFailure { cause: describe(timeout), remedy, is_unusable: true };
            match (is_stopping, node) {
                // The job's last line already names a disk.
                (true, _) if matches!(record.verdict, Some(Verdict::Resource(_))) => {}
                (true, _) => {
                    host.say(format!("{}. The job ends without waiting for it", failure.cause))
                }
                (false, Some(node)) => explain_failed_rejoin(node, &failure, record, host),
                (false, None) => {}
            }
            report.hung_disk = Some(failure);
        }
    }
}

/// Tells the user why the node stays out, if it is lost and meant to rejoin.
fn explain_failed_rejoin(
    node: NodeId,
    failure: &ResourceFailure,
    record: &Record,
    host: &mut impl NodeHost,
) {
    if record.assignments[node.0].is_rejoining && !record.layout.has(node) {
        host.say(format!("node {node} cannot rejoin: {failure}"));
    }
}

#[derive(Default)]
struct CallTimer {
    /// The call that is being timed, named by how many calls were answered before it.
    call: Option<u64>,
    waited: Duration,
    has_warned: bool,
}
