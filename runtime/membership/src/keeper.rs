//! Brings a member's own node in line with the record, and keeps the member's report.

use std::net::SocketAddr;
use std::time::Duration;

use pagemesh_checkpoint::{Counts, Level, Plan, node_of_rank};
use pagemesh_pfs::{FolderId, NodeId};

use crate::disk_watch::{Caller, Delay, DiskWatch};
use crate::record::Pause;
use crate::report::Progress;
use crate::schedule::Schedule;
use crate::{
    Activity, DiskTrouble, Ending, FolderState, MemberId, Notice, Problem, RankReport, Record,
    Report, Request, Step, TICK, Verdict,
};

/// A node that has been told to stop is killed after this.
const GRACE_TO_STOP: Duration = Duration::from_secs(5);
/// Replaces `--disk-timeout` in a job that is ending because of a signal or a disk.
const DISK_TIMEOUT_TO_STOP: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub enum Order<'a> {
    Begin {
        node: NodeId,
        record: &'a Record,
        plan: &'a Plan,
        addresses: &'a [Option<SocketAddr>],
    },
    /// Kill the ranks, drop every link, and listen for those of this epoch.
    Halt(u64),
    Wish(Level),
    Signal(i32),
    Stop,
    Kill,
}

/// A member's host. Errors are in the words that the user reads.
pub trait Site {
    /// Takes the folder's lock, if this member does not have it yet.
    fn claim_folder(&mut self, folder: FolderId) -> FolderState;
    fn has_folder(&mut self, folder: FolderId) -> bool;
    /// Starts a trial write on the folder's disk, without waiting for it, since that disk may hang.
    /// Returns false if too many calls are waiting for the disk already.
    fn start_probe(&mut self, folder: FolderId) -> bool;
    /// The result of the write that `start_probe` started, once it has returned.
    fn take_probe(&mut self) -> Option<Result<(), DiskTrouble>>;
    /// Whether a rank or a node that is started now for `plan` would do the same work as the first.
    fn check_program(&mut self, plan: &Plan) -> Result<(), String>;
    /// Returns the process id.
    fn start_node(&mut self, node: NodeId, record: &Record, plan: &Plan) -> Result<u32, Problem>;
    fn order(&mut self, order: Order);
    fn say(&mut self, message: String);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Process {
    /// None has been started in this generation.
    Unstarted,
    /// Between epochs, and listening for this one, or about to.
    Waiting(u64),
    Serving,
    /// It has been told to.
    Stopping,
    /// It has ended, or been voted out.
    Over,
}

pub(crate) struct Keeper {
    pub report: Report,
    own: MemberId,
    node: Option<NodeId>,
    process: Process,
    /// Also the time since the process was killed or told to stop.
    silence: Duration,
    /// The peer that the node is calling, and for how long.
    calling: Option<(NodeId, Duration)>,
    node_disk_watch: DiskWatch,
    agent_disk_watch: DiskWatch,
    /// While a probe of the disk is under way, the value of `Record::disk_probes` that it answers.
    probing: Option<u64>,
    schedule: Schedule,
    /// The checkpoint that this epoch began at.
    origin: (Level, Counts),
    /// What the node's earlier processes had seen.
    earlier_activity: Activity,
    checked_epoch: u64,
    signals_seen: usize,
    rejoins_seen: u64,
}

impl Keeper {
    pub fn new(own: MemberId, record: &Record, now: Duration) -> Self {
        Self {
            report: Report::default(),
            own,
            node: None,
            process: Process::Unstarted,
            silence: Duration::ZERO,
            calling: None,
            node_disk_watch: DiskWatch::default(),
            agent_disk_watch: DiskWatch::default(),
            probing: None,
            schedule: Schedule::new(record.settings.intervals, now),
            origin: (Level::Permanent, Counts::default()),
            earlier_activity: Activity::default(),
            checked_epoch: 0,
            signals_seen: record.signals.count,
            rejoins_seen: record.rejoin_requests,
        }
    }

    /// Only the node of rank 0 asks for checkpoints.
    fn keeps_time(&self, record: &Record) -> bool {
        let ranks = record.charter.as_ref().map_or(1, |charter| charter.program.ranks);
        record.step == Step::Running
            && self.process == Process::Serving
            && self.node == Some(node_of_rank(&record.layout, ranks, 0))
    }

    pub fn deadline(&self, record: &Record) -> Option<Duration> {
        self.schedule.next_deadline().filter(|_| self.keeps_time(record))
    }

    fn fail(&mut self, cause: Verdict) {
        self.report.progress.failure.get_or_insert(cause);
    }

    pub fn follow(&mut self, record: &Record, now: Duration, site: &mut impl Site) {
        if self.report.epoch != record.epoch {
            // A node with such a problem does nothing more until it is stopped.
            let failure = self.report.progress.failure.take();
            let failure =
                failure.filter(|cause| matches!(cause, Verdict::Problem(_)) && !cause.is_curable());
            (self.report.epoch, self.report.progress) =
                (record.epoch, Progress { failure, ..Progress::default() });
        }
        self.report.has_seen_stop = matches!(record.step, Step::Stopping | Step::Ended { .. });
        self.node = record.node_at(self.own.place);
        let Some(node) = self.node else { return };
        let seat = &record.seats[node.0];
        if self.report.generation != seat.generation {
            (self.report.generation, self.report.down) = (seat.generation, None);
            (self.report.folder, self.report.progress.failure) = (FolderState::Locked, None);
            self.kill(site);
        }
        if std::mem::replace(&mut self.rejoins_seen, record.rejoin_requests)
            != record.rejoin_requests
            && !record.layout.has(node)
        {
            self.report.hung_disk = None;
        }
        if self.report.hung_disk.is_some() {
            // A look at the folder would hang this member too, and the job may need its vote.
            if self.process != Process::Over {
                self.kill(site);
            }
            return;
        }
        if !self.report.has_process && self.report.down.is_none() && self.process == Process::Over {
            self.process = Process::Unstarted;
            self.report.folder = site.claim_folder(seat.folder);
        }
        self.probe_disk(node, record, site);
        for signal in record.signals.catch_up(&mut self.signals_seen) {
            site.order(Order::Signal(signal));
        }
        match (&record.step, self.process) {
            (Step::Halting { .. }, Process::Serving) => self.halt(record.epoch, site),
            (Step::Halting { .. }, Process::Waiting(epoch)) if epoch != record.epoch => {
                self.halt(record.epoch, site)
            }
            (Step::Listening(plan), _) if record.layout.has(node) && seat.holder == self.own => {
                match self.prepare(node, record, plan, site) {
                    Ok(()) => {}
                    Err(Problem::Disk(trouble)) => self.report.down = Some(Verdict::Disk(trouble)),
                    Err(problem) => self.fail(Verdict::Problem(problem)),
                }
            }
            (Step::Restoring { plan, addresses }, Process::Waiting(_))
                if self.report.progress.failure.is_none() =>
            {
                // A member that lags may have missed `Step::Listening`, where this is checked.
                if let Err(problem) = self.check_program_once(record, plan, site) {
                    return self.fail(Verdict::Problem(problem));
                }
                let checkpoint =
                    plan.checkpoint().map(|(level, manifest)| (level, manifest.counts));
                self.origin = checkpoint.unwrap_or((Level::Permanent, Counts::default()));
                (self.process, self.calling) = (Process::Serving, None);
                self.report.progress.history = None;
                site.order(Order::Begin { node, record, plan, addresses });
            }
            (Step::Stopping, Process::Waiting(_) | Process::Serving) => {
                (self.process, self.silence) = (Process::Stopping, Duration::ZERO);
                site.order(Order::Stop);
            }
            _ => {}
        }
        if self.keeps_time(record) {
            let urgent =
                record.pause.filter(|&pause| self.report.progress.paused_for != Some(pause));
            let due = self.schedule.take_due(now, urgent.map(Pause::level));
            due.into_iter().for_each(|level| site.order(Order::Wish(level)));
        }
    }

    fn probe_disk(&mut self, node: NodeId, record: &Record, site: &mut impl Site) {
        if let Some(count) = self.probing
            && let Some(result) = site.take_probe()
        {
            (self.report.disk_probes, self.report.has_failed_probe) = (count, result.is_err());
            self.probing = None;
            if let Err(trouble) = result {
                explain_failed_rejoin(node, &trouble, record, site);
            }
        }
        let is_due = self.probing.is_none() && self.report.disk_probes != record.disk_probes;
        if is_due && site.start_probe(record.seats[node.0].folder) {
            self.probing = Some(record.disk_probes);
        }
    }

    fn check_program_once(
        &mut self,
        record: &Record,
        plan: &Plan,
        site: &mut impl Site,
    ) -> Result<(), Problem> {
        if std::mem::replace(&mut self.checked_epoch, record.epoch) == record.epoch {
            return Ok(());
        }
        site.check_program(plan).map_err(Problem::Other)
    }

    fn prepare(
        &mut self,
        node: NodeId,
        record: &Record,
        plan: &Plan,
        site: &mut impl Site,
    ) -> Result<(), Problem> {
        self.check_program_once(record, plan, site)?;
        let has_failed = self.report.progress.failure.is_some() || self.report.down.is_some();
        if self.process == Process::Unstarted && !has_failed {
            self.report.pid = site.start_node(node, record, plan)?;
            (self.process, self.silence) = (Process::Waiting(record.epoch), Duration::ZERO);
            (self.report.has_process, self.node_disk_watch) = (true, DiskWatch::default());
            self.earlier_activity = self.report.activity.clone();
        }
        Ok(())
    }

    fn halt(&mut self, epoch: u64, site: &mut impl Site) {
        self.process = Process::Waiting(epoch);
        site.order(Order::Halt(epoch));
    }

    fn kill(&mut self, site: &mut impl Site) {
        (self.process, self.silence) = (Process::Over, Duration::ZERO);
        site.order(Order::Kill);
    }

    /// The others may be going on without this node, so its ranks must not. Its memory stays, in
    /// case they are not.
    pub fn on_cut_off(&mut self, record: &Record, site: &mut impl Site) {
        if let (Process::Serving, Some(node)) = (self.process, self.node) {
            self.halt(record.epoch, site);
            self.fail(Verdict::CutOff { node: node.0 });
        }
    }

    pub fn on_tick(&mut self, record: &Record, is_beat: bool, site: &mut impl Site) {
        self.node_disk_watch.on_tick();
        self.agent_disk_watch.on_tick();
        let (Some(node), settings) = (self.node, &record.settings) else { return };
        let folder = record.seats[node.0].folder;
        self.silence += TICK;
        let is_overdue = self.silence > settings.node_timeout;
        match self.process {
            Process::Unstarted if is_beat => self.report.folder = site.claim_folder(folder),
            Process::Unstarted => {}
            Process::Over => self.report.is_stuck = is_overdue && self.report.has_process,
            Process::Stopping if self.silence > GRACE_TO_STOP => self.kill(site),
            Process::Stopping => {}
            _ if is_overdue => {
                let seconds = settings.node_timeout.as_secs();
                self.report.down.get_or_insert(Verdict::NodeSilent { node: node.0, seconds });
            }
            _ if is_beat && record.step == Step::Running && !site.has_folder(folder) => {
                self.report.down.get_or_insert(Verdict::FolderGone { node: node.0 });
            }
            _ => {}
        }
        self.calling.iter_mut().for_each(|(_, time)| *time += TICK);
    }

    pub fn on_ended(&mut self, ending: Ending) {
        let is_expected = self.process == Process::Over
            || self.process == Process::Stopping && ending == Ending::Exited(0);
        if let Some(node) = self.node.filter(|_| !is_expected) {
            self.report.down.get_or_insert(Verdict::NodeDied { node: node.0, ending });
        }
        (self.process, self.report.has_process, self.report.is_stuck) =
            (Process::Over, false, false);
    }

    pub fn on_notice(
        &mut self,
        notice: Notice,
        record: &Record,
        now: Duration,
        site: &mut impl Site,
    ) {
        let Some(node) = self.node.filter(|_| self.process != Process::Over) else { return };
        if self.process != Process::Stopping {
            self.silence = Duration::ZERO;
        }
        let progress = &mut self.report.progress;
        match notice {
            Notice::Counters(counters) => self.report.counters = *counters,
            Notice::Activity(mut activity) => {
                activity.add(&self.earlier_activity, false);
                activity.trim();
                self.report.activity = *activity;
            }
            Notice::Listening { epoch, address, history } if epoch == self.report.epoch => {
                (progress.address, progress.history) = (Some(address), history);
            }
            Notice::Listening { .. } => {}
            Notice::WaitsForDisk { answered } => {
                self.on_pending_disk_call(Caller::Node, answered, record, site)
            }
            Notice::UsesDisk => self.report.has_used_disk = true,
            Notice::HasSafePoints => self.report.has_safe_points = true,
            Notice::Terminated => self
                .report
                .requests
                .push(Request::Signal { number: libc::SIGTERM, should_forward: true }),
            Notice::Finished => self.report.is_finished = true,
            Notice::Checkpointed { level, counts, is_new } => {
                self.on_checkpoint(level, counts, is_new, record, now)
            }
            Notice::Failed(Problem::Disk(trouble)) => {
                let cause = match site.has_folder(record.seats[node.0].folder) {
                    true => Verdict::Disk(trouble),
                    false => Verdict::FolderGone { node: node.0 },
                };
                self.report.down.get_or_insert(cause);
            }
            Notice::Failed(problem @ (Problem::CannotStart { .. } | Problem::Other(_))) => {
                if site.claim_folder(record.seats[node.0].folder) == FolderState::Intact {
                    progress.failure = Some(Verdict::Problem(problem));
                } else {
                    self.report.down.get_or_insert(Verdict::FolderGone { node: node.0 });
                }
            }
            // What the node says of its ranks and links is about an epoch that it was told to end.
            _ if matches!(self.process, Process::Waiting(_)) => {}
            Notice::Failed(problem) => self.fail(Verdict::Problem(problem)),
            Notice::Calling { peer, is_at_start } => {
                self.on_calling(node, peer, is_at_start, record)
            }
            Notice::Ready => {
                progress.is_ready = true;
                self.schedule.on_rollback(self.origin.0, now);
                self.report.checkpointed_at = self.schedule.last;
            }
            Notice::RankStarted { rank, pid } => {
                progress.ranks.push(RankReport { rank, pid, ending: None })
            }
            Notice::RankEnded { rank, ending } => {
                let entries = progress.ranks.iter_mut().filter(|entry| entry.rank == rank);
                entries.for_each(|entry| entry.ending = Some(ending));
                Verdict::of_rank(rank, ending).into_iter().for_each(|cause| self.fail(cause));
            }
        }
    }

    pub fn on_pending_disk_call(
        &mut self,
        caller: Caller,
        answered: u64,
        record: &Record,
        site: &mut impl Site,
    ) {
        let is_stopping = record.step == Step::Stopping;
        let timeout = match record.verdict {
            Some(Verdict::Interrupted(_) | Verdict::Disk(_)) if is_stopping => {
                record.settings.disk_timeout.min(DISK_TIMEOUT_TO_STOP)
            }
            _ => record.settings.disk_timeout,
        };
        let describe = |waited: Duration| {
            let owner = self.node.map_or("the job's folder".into(), |node| format!("node {node}"));
            let (host, seconds) = (&record.members[self.own.place].host, waited.as_secs());
            format!("the disk of {owner} on {host} has left a request unfinished for {seconds} s")
        };
        let watch = match caller {
            Caller::Node => &mut self.node_disk_watch,
            Caller::Agent => &mut self.agent_disk_watch,
        };
        match watch.on_pending(answered, timeout) {
            Delay::Long(waited) => site.say(format!(
                "{}. The job waits up to {} s for it (see --disk-timeout)",
                describe(waited),
                timeout.as_secs()
            )),
            Delay::Overdue if self.report.hung_disk.is_none() => {
                let remedy = "Check that disk, or raise --disk-timeout if it is only slow".into();
                let trouble = DiskTrouble { cause: describe(timeout), remedy, is_unusable: true };
                match (is_stopping, self.node) {
                    // The job's last line already names a disk.
                    (true, _) if matches!(record.verdict, Some(Verdict::Disk(_))) => {}
                    (true, _) => {
                        site.say(format!("{}. The job ends without waiting for it", trouble.cause))
                    }
                    (false, Some(node)) => explain_failed_rejoin(node, &trouble, record, site),
                    (false, None) => {}
                }
                self.report.hung_disk = Some(trouble);
            }
            Delay::Usual | Delay::Overdue => {}
        }
    }

    fn on_calling(&mut self, node: NodeId, peer: NodeId, is_at_start: bool, record: &Record) {
        self.calling.take_if(|(called, _)| *called != peer);
        // Once the job has run, a frozen or cut-off peer is to be named as that first.
        let settings = &record.settings;
        let is_starting = record.epoch == 0 && is_at_start;
        let limit = if is_starting { settings.start_timeout } else { 3 * settings.node_timeout };
        if self.calling.get_or_insert((peer, Duration::ZERO)).1 > limit {
            let (caller, callee) = (record.agent_of(node), record.agent_of(peer));
            self.fail(Verdict::Problem(Problem::Other(format!(
                "node {node} on {} cannot reach node {peer} on {}, at {}. If a firewall is in the \
                 way, open a range for TCP and UDP and give it as --ports; if it blocks all UDP, \
                 use --transport tcp",
                caller.host,
                callee.host,
                callee.address.ip()
            ))));
        }
    }

    fn on_checkpoint(
        &mut self,
        level: Level,
        counts: Counts,
        is_new: bool,
        record: &Record,
        now: Duration,
    ) {
        self.schedule.on_checkpoint(level, now);
        self.report.marks[level as usize].push(now.as_secs_f64());
        self.report.checkpointed_at = self.schedule.last;
        if self.process == Process::Serving {
            let progress = &mut self.report.progress;
            progress.checkpoints = counts;
            // A restored program often saves itself again at once, perhaps at both levels, and
            // perhaps with a clock in its state. That is no progress.
            progress.has_got_further |=
                counts.total() > self.origin.1.total() + if is_new { 1 } else { 2 };
            if record.pause.is_some_and(|pause| pause.level() <= level) {
                progress.paused_for = record.pause;
            }
        }
    }
}

/// Tells the user why the node stays out, if it is lost and meant to rejoin.
fn explain_failed_rejoin(
    node: NodeId,
    trouble: &DiskTrouble,
    record: &Record,
    site: &mut impl Site,
) {
    if record.seats[node.0].is_awaited && !record.layout.has(node) {
        site.say(format!("node {node} cannot rejoin: {trouble}"));
    }
}
