//! What happened in a drill or a job, and when.

use pagemesh_agent::status::JobReport;
use pagemesh_membership::RollbackEntry;
use serde::Serialize;

#[derive(Default, Serialize)]
pub struct DrillRecord {
    pub title: String,
    pub passed: bool,
    pub outcome: String,
    pub events: Vec<TimelineEvent>,
    /// The report of the job's last run, if that came to an end.
    pub job: Option<JobReport>,
}

#[derive(Serialize)]
pub struct TimelineEvent {
    pub at_seconds: f64,
    pub description: String,
}

impl TimelineEvent {
    pub fn of_rollback(rollback: &RollbackEntry) -> Self {
        let RollbackEntry { at_seconds, description, .. } = rollback;
        let (lost, recovery) = (rollback.work_lost_seconds, rollback.recovery_seconds);
        let description =
            format!("{description} ({lost:.2} s of work lost, {recovery:.2} s to recover)");
        Self { at_seconds: at_seconds + recovery, description }
    }
}
