//! Runs a member that has joined its job until the verdict, and then does its last duties: to let
//! the others learn of the end, and perhaps to tell the user.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use pagemesh_membership::{JobStage, LINGER, Verdict};
use pagemesh_os::process::Supervisor;

use super::agent::{JobAgent, MemberRole};
use super::gathering::Joined;
use super::host_context::HostContext;
use super::supervision::FAILED_BY_AGREEMENT;
use crate::console::say;
use crate::event_loop::EventLoop;
use crate::status::{JobReport, JobStatus, RunState};

/// mpirun kills all processes once one has failed, so the others give the reporter this long to say why.
const REPORTER_HEAD_START: Duration = Duration::from_millis(300);

/// How a job has ended, for one of its members.
#[derive(Default)]
pub struct JobOutcome {
    pub exit_code: u8,
    /// The job's report, if it falls to this member to tell the user.
    pub report: Option<JobReport>,
    /// Set if this agent has given up without the majority. A report that has been written since this
    /// moment is the majority's, which knows better.
    pub yields_to_report_since: Option<Instant>,
    /// This is the launcher, and SIGINT has ended the job. The signal is still blocked.
    pub is_interrupted: bool,
}

/// The member ends at once if the other end of `lifeline` is closed.
pub fn run_member<'a>(
    role: MemberRole<'a>,
    host: HostContext,
    joined: Joined,
    lifeline: Option<OwnedFd>,
    supervisor: &'a Supervisor,
) -> Result<JobOutcome> {
    let mut event_loop = EventLoop::new(supervisor, &joined.endpoint.mesh)?;
    lifeline.map(|lifeline| event_loop.watch_lifeline(lifeline)).transpose()?;
    let mut agent = JobAgent::new(role, host, joined, &event_loop)?;
    event_loop
        .run_until(&mut agent, |agent| agent.member.ending().is_some())
        .inspect_err(|_| supervisor.kill_descendants())?;

    // There is no reporter if this member has given up without an agreed end.
    let reporter = match agent.member.record().stage {
        JobStage::Ended { reporter } => Some(reporter),
        _ => None,
    };
    let verdict = final_verdict(&agent, reporter);
    save_final_status(&mut agent, &verdict, reporter);
    linger(&mut agent, &mut event_loop, reporter);
    supervisor.kill_descendants();
    Ok(conclude(&agent, &verdict, reporter))
}

/// A launcher that has missed the job's end goes by what its agents' exit codes say of it.
fn final_verdict(agent: &JobAgent, reporter: Option<usize>) -> Verdict {
    let has_missed_it = reporter.is_none() && agent.member.record().verdict.is_none();
    let from_exits = match &agent.role {
        MemberRole::Launcher(agents) if has_missed_it => agents.verdict_from_exits.as_ref(),
        _ => None,
    };
    from_exits.or(agent.member.ending()).expect("the loop has run until the end").clone()
}

fn save_final_status(agent: &mut JobAgent, verdict: &Verdict, reporter: Option<usize>) {
    let state = match verdict {
        Verdict::Success => RunState::Finished,
        Verdict::Interrupted(_) | Verdict::Suspended => RunState::Stopped,
        _ => RunState::Failed,
    };
    agent.publisher.status.elapsed_seconds = agent.started.elapsed().as_secs_f64();
    agent.publisher.status.end(state, verdict.reason());
    // The members that went on without this one may have recorded the end in a shared folder.
    if reporter.is_some()
        || JobStatus::load(&agent.host.folder.path).is_ok_and(|status| status.state.is_live())
    {
        agent.publisher.save(&agent.member);
    }
}

/// The leader stays until the others have heard the verdict, and the launcher until its agents have ended.
fn linger(agent: &mut JobAgent, event_loop: &mut EventLoop, reporter: Option<usize>) {
    // Asked first, since all members seem absent once they start to leave.
    let absent = agent.member.absent_places();
    let record = agent.member.record();
    let is_launcher_away = matches!(agent.role, MemberRole::Launched { .. })
        && reporter != Some(record.agents().len());
    // A launcher that comes back ends the wait, by closing this agent's lifeline.
    let patience = if is_launcher_away { record.settings.partition_timeout } else { LINGER };
    let deadline = Instant::now() + patience;
    let is_needed = |JobAgent { member, mesh, .. }: &JobAgent| {
        let mut others = member.record().members.iter().map(|other| other.id);
        reporter.is_some()
            && member.is_leader()
            && (is_launcher_away || others.any(|id| member.is_present(id) && mesh.is_connected(id)))
            && Instant::now() < deadline
    };
    if is_needed(agent) {
        let _ = event_loop.run_until(agent, |agent| !is_needed(agent));
    }
    if let MemberRole::Launcher(agents) = &mut agent.role {
        agents.stop_all(&absent);
    }
}

/// Tells the user how the job has ended, if that falls to this member, and gives up the folder.
fn conclude(agent: &JobAgent, verdict: &Verdict, reporter: Option<usize>) -> JobOutcome {
    let (spec, record) = (&agent.host.spec, agent.member.record());
    let (is_cluster, exit_code) = (record.settings.is_cluster, verdict.exit_code());
    let tells_user = match agent.role {
        MemberRole::Launcher(_) => true,
        MemberRole::Launched { .. } => false,
        MemberRole::External => reporter.is_none_or(|place| place == agent.own.id.place),
    };
    let has_program_said_why =
        spec.built_in.is_some() && matches!(verdict, Verdict::RankExited { code: 1, .. });
    verdict.reason().filter(|_| tells_user && !has_program_said_why).into_iter().for_each(say);
    if tells_user && is_cluster && spec.dir.is_none() && *verdict == Verdict::Suspended {
        say("each host has kept a folder of its own. Rename them all to one path first");
    }
    agent.host.folder.close(exit_code == 0, is_cluster.then_some(&agent.own.host));

    let resumed = record.config.as_ref().is_some_and(|config| config.is_resumed);
    let status = &agent.publisher.status;
    let report = tells_user.then(|| JobReport { status: status.clone(), exit_code, resumed });
    let mut outcome = JobOutcome { exit_code, report, ..JobOutcome::default() };
    match agent.role {
        MemberRole::Launcher(_) => {
            outcome.is_interrupted = *verdict == Verdict::Interrupted(libc::SIGINT)
        }
        MemberRole::Launched { .. } if reporter.is_some() && exit_code != 0 => {
            outcome.exit_code = FAILED_BY_AGREEMENT
        }
        MemberRole::External if reporter.is_none() => {
            outcome.yields_to_report_since = Some(agent.started)
        }
        MemberRole::External if !tells_user && exit_code != 0 => {
            std::thread::sleep(REPORTER_HEAD_START)
        }
        _ => {}
    }
    outcome
}
