//! Damages disks, cuts the power, and checks what the store then holds.

use fastrand::Rng;
use pagemesh_pfs::{DiskTask, FolderId};

use super::World;
use super::contents::{Contents, FILE};
use crate::disks::SimDisks;
use crate::{Op, Violation};

impl World {
    pub fn damage_one_disk(&mut self, rng: &mut Rng) {
        if self.shape.nodes > 1 {
            let machine = &mut self.machines[rng.usize(..self.shape.nodes)];
            (0..3).for_each(|_| machine.folder.make_mut().disk.damage(rng));
        }
    }

    /// Copies of the disks of the nodes that run.
    fn disks(&self) -> SimDisks {
        let disks = SimDisks::default();
        for (node, machine) in self.machines.iter() {
            disks.replace(FolderId(node), Some(machine.folder.disk.clone()));
        }
        disks
    }

    /// Whether the store has the file as the job has written it, if it is not the old one.
    fn has_new_file(&self, disks: &SimDisks) -> Result<bool, Violation> {
        let mut contents =
            disks.contents().map_err(|error| Violation::Unreadable(error.to_string()))?;
        let (found, pages) = (contents.remove(FILE), self.shape.pages);
        let [is_old, is_new] = [&Contents::at_start(pages), &self.contents]
            .map(|it| found == Some(it.file_bytes(pages)));
        // Only a job whose ranks have all ended may commit.
        let has_ended = self.threads.iter().all(|thread| thread.ops.back() != Some(&Op::Exit));
        if is_old || is_new && has_ended {
            Ok(is_new)
        } else {
            Err(Violation::BadStore("the file is neither old nor new".to_owned()))
        }
    }

    /// For a job that has finished, and whose nodes still run: its file must outlast a power cut.
    pub fn check_committed(&self, rng: &mut Rng) -> Result<(), Violation> {
        self.check_committed_in(&self.disks(), false, rng)
    }

    /// Cuts the power of `disks` and looks for the job's file. If the store `is_redundant`, any one
    /// folder can be spared, whatever the job has been through.
    pub(crate) fn check_committed_in(
        &self,
        disks: &SimDisks,
        is_redundant: bool,
        rng: &mut Rng,
    ) -> Result<(), Violation> {
        disks.cut_power(rng);
        for folder in disks.folders().into_iter().filter(|_| is_redundant) {
            self.has_new_file(&disks.without(folder))?;
        }
        self.has_new_file(disks)?
            .then_some(())
            .ok_or_else(|| Violation::BadStore("the commit was lost".to_owned()))
    }

    /// Cuts the power at each call of the node's next disk task, and after the last.
    pub fn check_every_cut(
        &self,
        node: usize,
        rng: &mut Rng,
        outcomes: &mut [usize; 2],
    ) -> Result<(), Violation> {
        if matches!(self.machines[node].tasks.front(), None | Some((DiskTask::Read(..), ..))) {
            return Ok(());
        }
        for calls_left in 0.. {
            let mut world = self.clone();
            world.machines[node].folder.make_mut().disk.calls_left = Some(calls_left);
            let was_cut = world.run_disk_task(node) == Err(Violation::PowerCut);
            let disks = world.disks();
            disks.cut_power(rng);
            outcomes[usize::from(world.has_new_file(&disks)?)] += 1;
            if self.shape.nodes > 1 {
                world.has_new_file(&disks.without(FolderId(rng.usize(..self.shape.nodes))))?;
            }
            if !was_cut {
                break;
            }
        }
        Ok(())
    }
}
