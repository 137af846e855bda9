//! The disk's part in transfers and evictions: loading, recovering a bad copy, and writing.

use std::collections::VecDeque;

use pagemesh_pfs::{Area, NodeId, PageMask, Pages, Task, placement};

use super::Coherence;
use crate::arrays::Backing;
use crate::message::{Reply, Transfer};
use crate::outbox::Outbox;
use crate::{Action, Config, Failure, Message, Name, Note};

/// Why a task was given to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Purpose {
    Load(Transfer, PageMask),
    Recover(NodeId, Pages),
    Save(NodeId, Pages),
    Nothing,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Storage {
    /// One for each task that the disk has yet to finish. Each belongs to some node's request or
    /// eviction, which bounds them.
    purposes: VecDeque<Purpose>,
    /// Loads that wait for the other copy of some pages.
    recovering: Vec<(Pages, Transfer)>,
    pub has_swapped: bool,
}

impl Coherence {
    /// Where disks keep `pages`, and whose disks those are.
    fn locate(&self, pages: Pages, config: &Config) -> (Area, Pages, Vec<NodeId>) {
        match self.backing(pages, config) {
            Backing::Swap => (Area::Swap, pages, vec![config.id]),
            Backing::File { id, first_stripe, .. } => {
                let stripe = pages.stripe - first_stripe;
                (
                    Area::File(id),
                    Pages { stripe, mask: pages.mask },
                    placement::copies(stripe, config.nodes).collect(),
                )
            }
        }
    }

    fn queue(&mut self, task: Task, purpose: Purpose, out: &mut Outbox) {
        self.storage.purposes.push_back(purpose);
        out.act(Action::Disk(task));
    }

    pub fn run_on_disk(&mut self, task: Task, out: &mut Outbox) {
        self.queue(task, Purpose::Nothing, out);
    }

    pub fn is_disk_idle(&self) -> bool {
        self.storage.purposes.is_empty()
    }

    fn read(&self, pages: Pages, config: &Config) -> Task {
        let (area, stored, _) = self.locate(pages, config);
        Task::Read(area, stored)
    }

    pub(super) fn load(&mut self, transfer: Transfer, mask: PageMask, out: &mut Outbox) {
        let pages = transfer.asked.with(mask);
        let task = self.read(pages, out.config);
        self.storage.purposes.push_back(Purpose::Load(transfer, mask));
        out.act(if transfer.requester == out.config.id {
            Action::Load(task, pages)
        } else {
            Action::Disk(task)
        });
    }

    pub fn on_recover(&mut self, from: NodeId, pages: Pages, out: &mut Outbox) {
        self.queue(self.read(pages, out.config), Purpose::Recover(from, pages), out);
    }

    /// Sends the pages in hand to every disk that must have them, and returns how many those are.
    pub(super) fn put_on_disk(&mut self, pages: Pages, out: &mut Outbox) -> usize {
        let (area, _, nodes) = self.locate(pages, out.config);
        self.storage.has_swapped |= area == Area::Swap;
        out.note(if area == Area::Swap { Note::SwappedOut } else { Note::WrittenBack }, pages.mask);
        for &node in &nodes {
            if node == out.config.id {
                self.on_write_back(node, pages, out);
            } else {
                out.send(node, Message::WriteBack(pages));
            }
        }
        nodes.len()
    }

    pub fn on_write_back(&mut self, from: NodeId, pages: Pages, out: &mut Outbox) {
        let (area, stored, _) = self.locate(pages, out.config);
        self.queue(Task::Write(area, stored), Purpose::Save(from, pages), out);
    }

    pub fn on_disk_done(&mut self, intact: PageMask, out: &mut Outbox) -> Result<(), Failure> {
        match self.storage.purposes.pop_front().expect("the driver answers each task once") {
            Purpose::Load(transfer, mask) => {
                let bad = transfer.asked.with(mask - intact);
                if !bad.mask.is_empty() {
                    let (_, _, nodes) = self.locate(bad, out.config);
                    let twin = nodes.into_iter().find(|&node| node != out.config.id);
                    out.send(
                        twin.ok_or_else(|| self.loss_of(bad, out.config))?,
                        Message::Recover(bad),
                    );
                    self.storage.recovering.push((bad, transfer));
                }
                self.reply_from_disk(transfer, intact, bad.mask.is_empty(), out)?;
            }
            Purpose::Recover(node, asked) => out.send(node, Message::Recovered { asked, intact }),
            Purpose::Save(node, pages) => out.send(node, Message::WrittenBack(pages)),
            Purpose::Nothing => {}
        }
        Ok(())
    }

    /// The transfer is still open, so nobody can have written these pages back in the meantime.
    pub fn on_recovered(
        &mut self,
        from: NodeId,
        asked: Pages,
        intact: PageMask,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let index = self.storage.recovering.iter().position(|&(bad, _)| bad == asked);
        let index =
            index.ok_or(Failure::Violation { from, what: "pages that nobody asked for" })?;
        let (_, transfer) = self.storage.recovering.remove(index);
        if intact != asked.mask {
            return Err(self.loss_of(asked.with(asked.mask - intact), out.config));
        }
        if let (Area::File(file), stored, _) = self.locate(asked, out.config) {
            out.note(Note::Repaired, intact);
            self.run_on_disk(Task::Repair(file, stored), out);
        }
        if transfer.requester == out.config.id {
            out.act(Action::Store(asked));
        }
        self.reply_from_disk(transfer, intact, true, out)
    }

    fn reply_from_disk(
        &mut self,
        transfer: Transfer,
        carried: PageMask,
        is_final: bool,
        out: &mut Outbox,
    ) -> Result<(), Failure> {
        let reply = Reply { transfer, carried, is_from_disk: true, is_final };
        if transfer.requester == out.config.id {
            self.on_reply(transfer.requester, reply, out)?;
        } else {
            out.send(transfer.requester, Message::Reply(reply));
        }
        if is_final {
            self.after_reply(&transfer, out);
        }
        Ok(())
    }

    /// How to count pages that came from the disk of `node`.
    pub(super) fn kind_of_read(&self, node: NodeId, pages: Pages, config: &Config) -> Note {
        match self.locate(pages, config) {
            (Area::Swap, ..) => Note::SwappedIn,
            _ if node != config.id => Note::ReadRemoteFile,
            (_, _, nodes) if nodes[0] == node => Note::ReadLocalPrimary,
            _ => Note::ReadLocalMirror,
        }
    }

    fn loss_of(&self, pages: Pages, config: &Config) -> Failure {
        let page = config.striping.first_page(pages.stripe) + pages.mask.first().unwrap_or(0);
        match self.arrays.around(page).map(|array| (&array.name, array.pages.start)) {
            Some((Name::File(name), start)) => Failure::FileDamaged {
                name: name.clone(),
                offset: (page - start) * config.page_bytes,
            },
            _ => Failure::SwapDamaged(config.id),
        }
    }
}
