//! The queue of this node's disk: loads pages, repairs bad copies from the other one, and writes
//! pages to the swap area, the checkpoint area and their files.

use std::collections::VecDeque;
use std::ops::Range;

use pagemesh_pfs::{Area, Catalogue, DiskTask, NodeId, PageMask, Pages};

use crate::arrays::{ArrayTable, Backing};
use crate::outbox::Outbox;
use crate::{Action, EpochConfig, Failure, Message, Metric, PayloadSource};

/// A read of pages from this node's disk, for the memory of `reader`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct DiskLoad {
    pub reader: NodeId,
    pub area: Area,
    pub pages: Pages,
}

/// Pages that a load has found. They are in the frames if this node is the reader, and otherwise
/// they are the event's payload.
pub(crate) struct Loaded {
    pub load: DiskLoad,
    pub intact: PageMask,
    /// False if the load's other pages are bad here, and will follow once they are repaired.
    pub is_final: bool,
}

/// What a finished disk task leaves for another part to do.
pub(crate) enum DiskResult {
    Loaded(Loaded),
    /// The task was a read for the restripe.
    Restripe,
    Nothing,
}

/// What is to follow a disk task.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Continuation {
    Load(DiskLoad),
    /// Send what was read to this node, whose copy is bad.
    Repair(NodeId, Pages),
    /// Tell this node that the write is done.
    Confirm(NodeId, Message),
    Spill(Pages),
    /// Send what was read to its file, for a checkpoint.
    WriteBack(Pages),
    Restripe,
    Nothing,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Storage {
    /// One for each task that the disk has yet to finish. Each belongs to some node's request,
    /// eviction or prepare task, which bounds them.
    queue: VecDeque<Continuation>,
    /// The bad pages of each load that waits for their other copy.
    repairing: Vec<(Pages, DiskLoad)>,
    /// How many recovery copies have left memory but not yet reached the disk.
    pub(super) spilling_pages: usize,
    /// Until its first write, the disk has nothing to seal or forget.
    has_written: bool,
}

impl Storage {
    /// The state for a new epoch, at whose start the driver has dropped all tasks.
    pub fn after_rollback(&self) -> Self {
        Self { has_written: self.has_written, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    fn submit(&mut self, action: Action, then: Continuation, out: &mut Outbox) {
        self.has_written |=
            matches!(action, Action::Disk(DiskTask::Write(..) | DiskTask::Adopt(..), _));
        self.queue.push_back(then);
        out.act(action);
    }

    /// Queues a task that needs no bytes, and whose result nobody needs.
    pub fn run(&mut self, task: DiskTask, out: &mut Outbox) {
        self.submit(Action::Disk(task, None), Continuation::Nothing, out);
    }

    /// Makes the shadows so far part of the memory checkpoint.
    pub fn seal(&mut self, draft: &Catalogue, out: &mut Outbox) {
        if self.has_written {
            self.run(DiskTask::Seal(draft.clone()), out);
        }
    }

    /// Frees the swap slots of a freed array.
    pub fn forget(&mut self, stripes: Range<usize>, out: &mut Outbox) {
        if self.has_written {
            self.run(DiskTask::Forget(Area::Swap, stripes), out);
        }
    }

    pub fn load(&mut self, load: DiskLoad, backing: Backing, out: &mut Outbox) {
        let is_file = matches!(load.area, Area::File(_));
        let on_disk = if is_file { backing.in_file(load.pages) } else { load.pages };
        let task = DiskTask::Read(load.area, on_disk);
        let is_local = load.reader == out.config.id;
        let action =
            if is_local { Action::Load(task, load.pages) } else { Action::Disk(task, None) };
        self.submit(action, Continuation::Load(load), out);
    }

    /// Writes evicted pages from their frames. Returns how many disks will answer `WrittenBack`.
    pub(super) fn page_out(&mut self, pages: Pages, backing: Backing, out: &mut Outbox) -> usize {
        if backing.is_mapped {
            return self.write_back(pages, backing, PayloadSource::Frames, false, out);
        }
        out.count(Metric::SwappedOut, pages.mask);
        let then = Continuation::Confirm(out.config.id, Message::WrittenBack(pages));
        let task = DiskTask::Write(Area::Swap, pages);
        self.submit(Action::Disk(task, Some((PayloadSource::Frames, pages))), then, out);
        1
    }

    /// Writes recovery copies to the checkpoint area.
    pub fn spill(&mut self, pages: Pages, source: PayloadSource, out: &mut Outbox) {
        out.count(Metric::RecoveryCopySpilled, pages.mask);
        self.spilling_pages += pages.mask.len();
        let task = DiskTask::Write(Area::Recovery, pages);
        self.submit(Action::Disk(task, Some((source, pages))), Continuation::Spill(pages), out);
    }

    /// Sends pages to their file's primary and mirror, and returns how many nodes those are. See
    /// [`Message::WriteBack`] for `is_ordered`.
    pub fn write_back(
        &mut self,
        pages: Pages,
        backing: Backing,
        source: PayloadSource,
        is_ordered: bool,
        out: &mut Outbox,
    ) -> usize {
        out.count(Metric::WrittenBack, pages.mask);
        let nodes = backing.copies(pages.stripe, out.config);
        for node in nodes.clone() {
            if node == out.config.id {
                self.on_write_back(node, pages, backing, source, is_ordered, out);
            } else {
                out.send_pages(node, Message::WriteBack { pages, is_ordered }, source);
            }
        }
        nodes.count()
    }

    /// An ordered [`write_back`](Self::write_back) of pages that are in another area of this disk.
    pub fn write_back_from(&mut self, area: Area, pages: Pages, out: &mut Outbox) {
        let read = Action::Disk(DiskTask::Read(area, pages), None);
        self.submit(read, Continuation::WriteBack(pages), out);
    }

    pub fn on_write_back(
        &mut self,
        from: NodeId,
        pages: Pages,
        backing: Backing,
        source: PayloadSource,
        is_ordered: bool,
        out: &mut Outbox,
    ) {
        let then = if is_ordered {
            Continuation::Confirm(out.config.manager(pages.stripe), Message::Prepared)
        } else {
            Continuation::Confirm(from, Message::WrittenBack(pages))
        };
        let task = DiskTask::Write(Area::File(backing.id), backing.in_file(pages));
        self.submit(Action::Disk(task, Some((source, pages))), then, out);
    }

    pub(super) fn read_for_restripe(&mut self, task: DiskTask, out: &mut Outbox) {
        self.submit(Action::Disk(task, None), Continuation::Restripe, out);
    }

    /// Stores the payload of a [`Message::Adopt`].
    pub fn on_adopt(&mut self, from: NodeId, task: DiskTask, out: &mut Outbox) {
        let pages = task.payload().expect("an adoption writes pages");
        let write = Action::Disk(task, Some((PayloadSource::Event, pages)));
        self.submit(write, Continuation::Confirm(from, Message::Adopted), out);
    }

    /// The oldest task is done, and has found the pages of `intact`.
    pub fn on_done(
        &mut self,
        intact: PageMask,
        arrays: &ArrayTable,
        out: &mut Outbox,
    ) -> Result<DiskResult, Failure> {
        match self.queue.pop_front().expect("the driver answers each task once") {
            Continuation::Load(load) => {
                let is_final = intact.includes(load.pages.mask);
                if !is_final {
                    self.request_repair(load, load.pages.mask - intact, arrays, out)?;
                }
                return Ok(DiskResult::Loaded(Loaded { load, intact, is_final }));
            }
            Continuation::Repair(node, asked) => {
                out.send_pages(node, Message::RepairReply { asked, intact }, PayloadSource::Event)
            }
            Continuation::Confirm(node, message) => out.send(node, message),
            Continuation::Spill(pages) => self.spilling_pages -= pages.mask.len(),
            Continuation::WriteBack(pages) if intact == pages.mask => {
                let backing = arrays.backing(pages.stripe, out.config);
                self.write_back(pages, backing, PayloadSource::Event, true, out);
            }
            Continuation::WriteBack(_) => return Err(Failure::SwapDamaged(out.config.id)),
            Continuation::Restripe => return Ok(DiskResult::Restripe),
            Continuation::Nothing => {}
        }
        Ok(DiskResult::Nothing)
    }

    /// Asks for the other copy of a load's `bad` pages. Only files have one.
    fn request_repair(
        &mut self,
        load: DiskLoad,
        bad: PageMask,
        arrays: &ArrayTable,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let (config, bad) = (out.config, load.pages.with(bad));
        if !matches!(load.area, Area::File(_)) {
            return Err(Failure::SwapDamaged(config.id));
        }
        let mut copies = arrays.backing(bad.stripe, config).copies(bad.stripe, config);
        let other = copies.find(|&node| node != config.id);
        out.send(other.ok_or_else(|| loss_of(bad, arrays, config))?, Message::RepairRequest(bad));
        self.repairing.push((bad, load));
        Ok(())
    }

    pub fn on_repair_request(
        &mut self,
        from: NodeId,
        pages: Pages,
        backing: Backing,
        out: &mut Outbox,
    ) {
        let read = DiskTask::Read(Area::File(backing.id), backing.in_file(pages));
        self.submit(Action::Disk(read, None), Continuation::Repair(from, pages), out);
    }

    /// Repairs this disk's copy, and completes the load. The pages must not have been written back
    /// since the load began, which holds while its transfer is open.
    pub fn on_repair_reply(
        &mut self,
        from: NodeId,
        asked: Pages,
        intact: PageMask,
        arrays: &ArrayTable,
        out: &mut Outbox,
    ) -> Result<Loaded, Failure> {
        let index = self.repairing.iter().position(|&(bad, _)| bad == asked);
        let index =
            index.ok_or(Failure::Violation { from, what: "pages that nobody asked for" })?;
        let (_, load) = self.repairing.remove(index);
        if intact != asked.mask {
            return Err(loss_of(asked.with(asked.mask - intact), arrays, out.config));
        }
        out.count(Metric::Repaired, intact);
        let backing = arrays.backing(asked.stripe, out.config);
        let task = DiskTask::Repair(backing.id, backing.in_file(asked));
        let repair = Action::Disk(task, Some((PayloadSource::Event, asked)));
        self.submit(repair, Continuation::Nothing, out);
        if load.reader == out.config.id {
            out.act(Action::Store(asked));
        }
        Ok(Loaded { load, intact, is_final: true })
    }
}

/// The failure to report for pages of a file that have no good copy.
fn loss_of(pages: Pages, arrays: &ArrayTable, config: &EpochConfig) -> Failure {
    let page = config.striping.first_page(pages.stripe) + pages.mask.first().unwrap_or(0);
    let array = arrays.around(page).expect("an array outlives its transfers");
    Failure::FileDamaged {
        name: array.name.in_catalogue(),
        offset: (page - array.pages.start) * config.page_bytes,
    }
}
