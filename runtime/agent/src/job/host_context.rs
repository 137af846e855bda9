//! What a member of a job has found on its host. Its loop and its disk thread share this.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use pagemesh_membership::opening::StoreOptions;
use pagemesh_pfs::LocalDisks;

use super::inputs::InputVersions;
use super::spec::JobSpec;
use crate::job_folder::{FolderUser, JobFolder};
use crate::local_store::blank_catalogue;
use crate::machine::{AddressSpace, own_path};

pub struct HostContext {
    pub spec: JobSpec,
    pub folder: JobFolder,
    /// `None` for the launcher, which runs no node.
    pub space: Option<AddressSpace>,
    /// The program's fingerprint on this host when the job started.
    pub fingerprint: u64,
    /// The hash of a built-in program's input files on this host when the job started, or zero.
    pub input_digest: u64,
    inputs: InputVersions,
}

pub fn probe_machine() -> Result<AddressSpace> {
    AddressSpace::probe().context("this machine cannot run a job")
}

/// Checks that this host can run a node, and claims the job's folder for an agent.
pub fn prepare_host(dir: Option<&Path>) -> Result<(AddressSpace, JobFolder)> {
    Ok((probe_machine()?, JobFolder::claim(dir, FolderUser::Agent)?))
}

impl HostContext {
    pub fn new(spec: JobSpec, folder: JobFolder, space: Option<AddressSpace>) -> Self {
        let inputs = spec.built_in.as_ref().map(InputVersions::note).unwrap_or_default();
        // The launcher runs no node, so nobody asks for its hashes.
        let (fingerprint, input_digest) =
            if space.is_some() { (spec.fingerprint(), inputs.digest()) } else { (0, 0) };
        Self { spec, folder, space, fingerprint, input_digest, inputs }
    }

    pub fn disks(&self) -> LocalDisks {
        LocalDisks { root: self.folder.path.clone() }
    }

    /// Fails if a restart would not run the same program, or not read the same inputs. Ranks and
    /// nodes are restarted by path, where a build may have put something else.
    pub fn check_unchanged(&self, rereads_inputs: bool) -> Result<()> {
        ensure!(
            self.spec.fingerprint() == self.fingerprint && std::fs::exists(own_path()?)?,
            "the job cannot recover: its program, or pagemesh itself, has been replaced since it started. \
             Put the old one back and run it with --resume, or add --allow-changed-program as well"
        );
        if rereads_inputs { self.inputs.check_unchanged() } else { Ok(()) }
    }

    pub fn store_options(&self, nodes: usize) -> Result<StoreOptions> {
        let spec = &self.spec;
        Ok(StoreOptions {
            root: self.folder.path.clone(),
            blank: blank_catalogue(nodes)?,
            is_temporary: spec.dir.is_none(),
            only_restripe: spec.only_restripe,
            ranks: spec.ranks,
            node_memory_bytes: spec.node_memory_bytes,
            resume: spec.resume,
            discard_checkpoint: spec.discard_checkpoint,
            allow_changed_program: spec.allow_changed_program,
            reason_not_to_start_over: self.inputs.reason_not_to_start_over(),
            is_built_in: spec.built_in.is_some(),
            is_on_standing_store: !spec.standing_groups.is_empty(),
        })
    }
}
