//! Decides whether a job goes on from the checkpoint in its store.

use anyhow::{Result, bail, ensure};
use pagemesh_checkpoint::ProgramIdentity;
use pagemesh_pfs::{Disks, Store};

use super::disk_calls::HostFacts;
use super::options::StoreOptions;
use super::store::{self, Console};

/// Returns the program of the checkpoint, if the job resumes it. Changes nothing.
pub fn choose(
    store: &Store<impl Disks>,
    facts: &[HostFacts],
    options: &StoreOptions,
    ours: &ProgramIdentity,
    console: &dyn Console,
) -> Result<Option<ProgramIdentity>> {
    let root = &options.root;
    match store::checkpoint(store)? {
        Some(saved) if options.resume => {
            check_resumable(&saved.program, ours, &facts[0], options)?;
            console.say(&format!("resuming from permanent checkpoint {}", saved.counts.permanent));
            return Ok(Some(saved.program));
        }
        Some(saved) => {
            store::warn_if_unfinished(store, None, console)?;
            if !options.discard_checkpoint {
                bail!(
                    "the store in {root:?} has a checkpoint of the unfinished job {:?}. Add --resume to go on from it, \
                     or --discard-checkpoint to give it up",
                    saved.program.description
                );
            }
        }
        None if options.resume => {
            let is_new = facts.iter().all(|facts| facts.folders.is_empty());
            if !is_new && let Some(reason) = &options.reason_not_to_start_over {
                bail!("{reason}");
            }
            let hint = match store.catalogue().finished_run {
                0 => "",
                _ => ", and an earlier job in this store has finished",
            };
            console.say(&format!(
                "there is no checkpoint to resume{hint}; starting from the beginning"
            ));
        }
        None => {}
    }
    Ok(None)
}

fn check_resumable(
    saved: &ProgramIdentity,
    ours: &ProgramIdentity,
    first_host: &HostFacts,
    options: &StoreOptions,
) -> Result<()> {
    // The fingerprint in an earlier release's checkpoint leaves the inputs' digest out.
    let is_accepted = [ours.fingerprint, first_host.fingerprint].contains(&saved.fingerprint)
        || options.allow_changed_program;
    ensure!(
        is_accepted || !options.is_built_in,
        "the checkpoint is from {:?}, and this job has other arguments or a changed input. To start \
         afresh, give --discard-checkpoint in place of --resume. To finish the old job, on its old \
         inputs, add --allow-changed-program",
        saved.description
    );
    ensure!(
        is_accepted,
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
