//! Decides whether a job goes on from the checkpoint in its store.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use pagemesh_checkpoint::Program;
use pagemesh_pfs::{Disks, Store};

use crate::arguments::JobOptions;
use crate::console::say;
use crate::job::Job;
use crate::store;

/// Returns the program of the checkpoint, if the job resumes it. Changes nothing.
/// `is_new` says that the store had no folder before this job.
pub fn choose(
    store: &Store<impl Disks>,
    root: &Path,
    is_new: bool,
    job: &Job,
    ours: &Program,
) -> Result<Option<Program>> {
    let options = &job.options;
    match store::checkpoint(store)? {
        Some(saved) if options.resume => {
            check_resumable(&saved.program, ours, options)?;
            say(format_args!("resuming from permanent checkpoint {}", saved.counts.permanent));
            return Ok(Some(saved.program));
        }
        Some(saved) => {
            store::warn_if_unfinished(store, None)?;
            if !options.discard_checkpoint {
                bail!(
                    "the store in {root:?} has a checkpoint of the unfinished job {:?}. Add --resume to go on from it, \
                     or --discard-checkpoint to give it up",
                    saved.program.description
                );
            }
        }
        None if options.resume => {
            if !is_new {
                job.inputs.check_can_start_over()?;
            }
            let hint = match store.catalogue().finished_run {
                0 => "",
                _ => ", and an earlier job in this store has finished",
            };
            say(format_args!(
                "there is no checkpoint to resume{hint}; starting from the beginning"
            ));
        }
        None => {}
    }
    Ok(None)
}

fn check_resumable(saved: &Program, ours: &Program, options: &JobOptions) -> Result<()> {
    ensure!(
        saved.fingerprint == ours.fingerprint || options.allow_changed_program,
        "the checkpoint is from {}. Run that, or add --allow-changed-program if this one can go on from there",
        if saved.description == ours.description {
            "another build of this program".to_owned()
        } else {
            format!("{:?}", saved.description)
        }
    );
    ensure!(
        options.ranks.is_none_or(|ranks| ranks == saved.ranks),
        "the checkpoint has the states of {} ranks. Leave --ranks out; the number of nodes may change",
        saved.ranks
    );
    ensure!(
        ours.space_bytes >= saved.space_bytes,
        "the checkpoint needs {} bytes of address space. Run `ulimit -v unlimited -f unlimited` first",
        saved.space_bytes
    );
    Ok(())
}
