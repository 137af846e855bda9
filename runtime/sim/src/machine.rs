//! One simulated machine: the protocol, the node's memory and disk, and its ranks' page tables.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{Index, IndexMut};

use pagemesh_checkpoint::{CheckpointCounts, Level};
use pagemesh_node::executor::{Bank, Executor};
use pagemesh_pfs::{DiskOutput, DiskTask, Folder, Pages, Payload, Striping};
use pagemesh_protocol::{Access, Action, Node, Rank};

use crate::Violation;
use crate::disk::SimDisk;
use crate::shared::Shared;

/// A page's contents are the number of writes that it has seen.
pub(crate) type PageVersion = u32;
pub(crate) const PAGE_BYTES: usize = size_of::<PageVersion>();

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Machine {
    pub protocol: Shared<Node>,
    /// Asked for but not yet carried out. The node handles no event until this is empty.
    pub actions: VecDeque<Action>,
    /// The pages in each [`Bank`]: the frames, and the two banks of the snapshot pool.
    pub banks: [BTreeMap<usize, PageVersion>; 3],
    pub mappings: BTreeMap<(usize, Rank), Access>,
    /// The access to each page that its rank is to give up when it next enters a barrier.
    pub to_revoke: BTreeSet<(usize, Rank, Access)>,
    /// The executor has yet to hear that a new event has begun.
    pub is_event_new: bool,
    /// The node waits for its turn to time out.
    pub is_timing_turn: bool,
    pub executor: Executor,
    /// The payload of the event whose actions are being carried out.
    pub event_payload: Payload,
    pub folder: Shared<Folder<SimDisk>>,
    /// Each with its payload, and the pages of memory that a read goes to.
    pub tasks: VecDeque<(DiskTask, Payload, Option<Pages>)>,
    /// What finished tasks have read, until the node looks.
    pub results: VecDeque<DiskOutput>,
    /// The epoch that the node serves. Between epochs it handles no event.
    pub epoch: Option<u64>,
    /// The checkpoints that the node has announced, until its agent has been told.
    pub checkpoints: Vec<(Level, CheckpointCounts)>,
    /// Some disk task may have left a file that the store does not need.
    pub has_used_disk: bool,
    /// The node has come through the start of the epoch.
    pub is_ready: bool,
    pub is_finished: bool,
}

impl Machine {
    pub fn new(protocol: Node, folder: Folder<SimDisk>) -> Self {
        Self {
            protocol: Shared::new(protocol),
            actions: VecDeque::new(),
            banks: Default::default(),
            mappings: BTreeMap::new(),
            to_revoke: BTreeSet::new(),
            is_event_new: false,
            is_timing_turn: false,
            event_payload: Payload::default(),
            folder: Shared::new(folder),
            tasks: VecDeque::new(),
            results: VecDeque::new(),
            executor: Executor::new(PAGE_BYTES),
            epoch: None,
            checkpoints: Vec::new(),
            has_used_disk: false,
            is_ready: false,
            is_finished: false,
        }
    }

    pub fn has(&self, bank: Bank, page: usize) -> bool {
        self.banks[bank as usize].contains_key(&page)
    }

    /// The number of pages that count against the node's budget.
    pub fn pages_held(&self) -> usize {
        // While actions remain, a page that is being set aside may be in two banks.
        if self.actions.is_empty() {
            self.banks.iter().map(BTreeMap::len).sum::<usize>() + self.executor.spare_pages()
        } else {
            self.banks[Bank::Frames as usize].len()
        }
    }

    pub fn version(&self, bank: Bank, page: usize) -> Result<PageVersion, Violation> {
        let version = self.banks[bank as usize].get(&page);
        version.copied().ok_or(Violation::ImpossibleAction("the page is absent"))
    }

    pub fn fill(&mut self, bank: Bank, page: usize, version: PageVersion) -> Result<(), Violation> {
        match self.banks[bank as usize].insert(page, version) {
            Some(_) => Err(Violation::ImpossibleAction("the page is already present")),
            None => Ok(()),
        }
    }

    /// Fills the bank with those pages of the payload that are in `part`.
    pub fn store(
        &mut self,
        bank: Bank,
        part: Pages,
        payload: Payload<&[u8]>,
        striping: Striping,
    ) -> Result<(), Violation> {
        if payload.bytes.len() != payload.filled().len() * PAGE_BYTES {
            return Err(Violation::ImpossibleAction("the payload has the wrong number of bytes"));
        }
        let mut bytes = vec![0; striping.stripe_pages() * PAGE_BYTES];
        payload.unpack(&mut bytes, PAGE_BYTES);
        part.mask.positions().zip(striping.numbers(part)).try_for_each(|(position, page)| {
            self.fill(bank, page, PageVersion::from_le_bytes(bytes.as_chunks().0[position]))
        })
    }

    /// The bytes that these frames hold now.
    pub fn payload(&self, pages: Pages, striping: Striping) -> Result<Payload, Violation> {
        let mut bytes = Vec::new();
        for page in striping.numbers(pages) {
            bytes.extend(self.version(Bank::Frames, page)?.to_le_bytes());
        }
        Ok(Payload::pack(pages.mask, &mut bytes, PAGE_BYTES).owned())
    }

    /// Once an event's actions are done, its bytes must not tell two states of the world apart.
    pub fn forget_finished_event(&mut self) {
        if self.actions.is_empty() {
            self.event_payload = Payload::default();
            self.executor.release_buffer();
        }
    }

    pub fn protect(&mut self, page: usize) {
        for (_, access) in self.mappings.range_mut((page, Rank(0))..(page + 1, Rank(0))) {
            *access = Access::Read;
        }
    }

    pub fn free(&mut self, bank: Bank, page: usize) {
        self.banks[bank as usize].remove(&page);
        if bank == Bank::Frames {
            self.mappings.retain(|&(mapped, _), _| mapped != page);
        }
    }

    pub fn carry_out_revocation_list(&mut self, rank: Rank) {
        for (page, _, access) in self.to_revoke.extract_if(.., |&(_, of, _)| of == rank) {
            if self.mappings.remove(&(page, rank)).is_some() && access == Access::Write {
                self.mappings.insert((page, rank), Access::Read);
            }
        }
    }

    pub fn allows(&self, rank: Rank, page: usize, access: Access) -> bool {
        self.mappings.get(&(page, rank)).is_some_and(|&allowed| allowed >= access)
    }

    pub fn is_writable(&self, page: usize) -> bool {
        self.strongest_mapping(page) == Some(Access::Write)
    }

    /// The most that any rank here may do with the page.
    pub fn strongest_mapping(&self, page: usize) -> Option<Access> {
        self.mappings.range((page, Rank(0))..(page + 1, Rank(0))).map(|(_, &access)| access).max()
    }
}

/// The machines of the nodes that have a process, by node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Machines(Vec<Option<Machine>>);

impl Machines {
    pub fn get(&self, node: usize) -> Option<&Machine> {
        self.0.get(node)?.as_ref()
    }

    pub fn insert(&mut self, node: usize, machine: Machine) {
        self.0.resize(self.0.len().max(node + 1), None);
        self.0[node] = Some(machine);
    }

    pub fn remove(&mut self, node: usize) -> Option<Machine> {
        self.0.get_mut(node)?.take()
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Machine)> {
        self.0.iter().enumerate().filter_map(|(node, machine)| Some((node, machine.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Machine> {
        self.0.iter_mut().flatten()
    }
}

impl Index<usize> for Machines {
    type Output = Machine;

    fn index(&self, node: usize) -> &Machine {
        self.get(node).expect("the node has a process")
    }
}

impl IndexMut<usize> for Machines {
    fn index_mut(&mut self, node: usize) -> &mut Machine {
        self.0[node].as_mut().expect("the node has a process")
    }
}
