//! Readies the store for a job, and decides whether the job goes on from a checkpoint there.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use pagemesh_checkpoint::{Plan, Program as Identity};
use xxhash_rust::xxh3::Xxh3Default;

use super::Program;
use crate::arguments::JobOptions;
use crate::machine::Machine;
use crate::{say, store};

/// How much of the command a checkpoint keeps, for messages.
const DESCRIPTION_CHARACTERS: usize = 200;

pub struct Start {
    pub identity: Identity,
    pub plan: Plan,
    pub is_resumed: bool,
    pub is_redundant: bool,
}

pub fn prepare_store(
    options: &JobOptions,
    program: &Program,
    machine: &Machine,
    root: &Path,
) -> Result<Start> {
    let mut found = store::open(root, options.nodes)?;
    let (theirs, ours) = (found.catalogue().page_bytes, pagemesh_link::page_bytes());
    ensure!(
        theirs == ours,
        "the store in {root:?} has pages of {theirs} bytes, and this machine has {ours}. Export its files and \
         import them into a new store"
    );
    let words: Vec<_> = program.identity.iter().map(|word| word.to_string_lossy()).collect();
    let mut identity = Identity {
        description: words.join(" ").chars().take(DESCRIPTION_CHARACTERS).collect(),
        fingerprint: fingerprint(program),
        ranks: 0,
        space_address: machine.space.start,
        space_bytes: machine.space.len(),
    };

    let saved = store::checkpoint(&found)?.map(|manifest| manifest.program);
    let saved = match saved {
        Some(saved) if options.resume => {
            check_resumable(&saved, &identity, options)?;
            if options.nodes.is_some_and(|nodes| nodes != found.catalogue().layout.nodes) {
                store::resize(&mut found, options.nodes)?;
            }
            // The program's arrays may hold pointers.
            (identity.space_address, identity.space_bytes) =
                (saved.space_address, saved.space_bytes);
            Some(saved)
        }
        Some(_) if options.discard_checkpoint => {
            store::warn_if_unfinished(&found, None)?;
            found.drop_checkpoint().map(|()| None)?
        }
        Some(saved) => {
            store::warn_if_unfinished(&found, None)?;
            bail!(
                "the store in {root:?} has a checkpoint of the unfinished job {:?}. Add --resume to go on from it, \
             or --discard-checkpoint to give it up",
                saved.description
            )
        }
        None => None,
    };
    drop(found);

    let (store, is_redundant) = store::open_for_writing(root, options.nodes)?;
    let plan = Plan::from_store(0, store.catalogue().clone(), store.draft().commit);
    match plan.checkpoint() {
        Some((_, manifest)) => {
            say(format_args!("resuming from permanent checkpoint {}", manifest.counts.permanent))
        }
        None if options.resume => {
            let hint = if plan.committed.finished_run == 0 {
                ""
            } else {
                ", and an earlier job in this store has finished"
            };
            say(format_args!(
                "there is no checkpoint to resume{hint}; starting from the beginning"
            ));
        }
        None => {}
    }
    identity.ranks =
        saved.as_ref().map(|saved| saved.ranks).or(options.ranks).unwrap_or(plan.layout().nodes);
    Ok(Start { identity, plan, is_resumed: saved.is_some(), is_redundant })
}

fn check_resumable(saved: &Identity, ours: &Identity, options: &JobOptions) -> Result<()> {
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

/// Of the arguments, and of the executable's contents rather than its path, which may change.
pub fn fingerprint(program: &Program) -> u64 {
    let mut hasher = Xxh3Default::new();
    let executable =
        (!program.is_built_in).then(|| File::open(find(&program.identity[0])?).ok()).flatten();
    for word in &program.identity[usize::from(executable.is_some())..] {
        hasher.update(word.as_encoded_bytes());
        hasher.update(&[0]);
    }
    let mut buffer = vec![0; 1 << 16];
    while let Some(Ok(length @ 1..)) = executable.as_ref().map(|mut file| file.read(&mut buffer)) {
        hasher.update(&buffer[..length]);
    }
    hasher.digest()
}

fn find(name: &OsStr) -> Option<PathBuf> {
    if name.as_encoded_bytes().contains(&b'/') {
        return Some(PathBuf::from(name)).filter(|path| path.is_file());
    }
    std::env::split_paths(&std::env::var_os("PATH")?)
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
}
