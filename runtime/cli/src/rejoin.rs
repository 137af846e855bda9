//! `pagemesh rejoin`, for a job and for a standing store.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::standing;
use crate::status::{REJOIN_FILE, State, Status};

pub fn run(dir: &Path) -> Result<()> {
    let Some((mut store, overview)) = standing::Remote::find(dir)? else {
        return ask_job(dir);
    };
    let has_job_lost_one = ask_job(dir).is_ok();
    ensure!(
        standing::rejoin(&mut store, &overview)? || has_job_lost_one,
        "the store in {dir:?} has lost no node"
    );
    Ok(())
}

fn ask_job(folder: &Path) -> Result<()> {
    let status = Status::load(folder)?;
    ensure!(
        status.state.is_live(),
        "no job is running in {folder:?}. The next one starts with all its nodes"
    );
    let lost: Vec<_> = status
        .nodes
        .iter()
        .filter(|node| node.state == State::Lost)
        .map(|node| node.id.to_string())
        .collect();
    ensure!(!lost.is_empty(), "the job in {folder:?} has lost no node");
    std::fs::write(folder.join(REJOIN_FILE), "")
        .with_context(|| format!("cannot write in {folder:?}"))?;
    crate::console::say(format_args!(
        "at the job's next checkpoints, these nodes will rejoin, one at a time: {}",
        lost.join(", ")
    ));
    Ok(())
}
