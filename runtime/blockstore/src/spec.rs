//! What a block or a class of tuples is to be, wherever its copies are.

use pagemesh_blockstore_client::{GroupId, Protocol};
use serde::{Deserialize, Serialize};

use crate::block::BlockState;
use crate::class::TupleClass;
use crate::state_machine::StateMachine;

/// What a copy is charged at least, since it has bookkeeping too.
const MIN_CHARGE_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupSpec {
    pub name: Option<String>,
    pub bytes: usize,
    pub copies: usize,
    pub protocol: Protocol,
    pub is_spread: bool,
    /// Each copy is placed by a hash function of its own, and not by `home` and free memory.
    pub is_hashed: bool,
    /// The group of nodes, such as a rack, that the copies prefer.
    pub home: Option<String>,
    /// `None` for a block.
    pub class: Option<ClassSpec>,
}

impl GroupSpec {
    /// The state of a copy that has had no update.
    pub(crate) fn blank_state(&self, id: GroupId) -> Box<dyn StateMachine> {
        match self.class {
            Some(class) => Box::new(TupleClass::new(class.siblings(id), class.index, self.bytes)),
            None => Box::new(BlockState::new(self.bytes)),
        }
    }

    pub(crate) fn charge(&self) -> usize {
        self.bytes.max(MIN_CHARGE_BYTES)
    }

    /// What messages call the group.
    pub(crate) fn title(&self, id: GroupId) -> String {
        match (&self.name, self.class) {
            (Some(name), Some(_)) => format!("a part of the space {name:?}"),
            (Some(name), None) => format!("block {name:?}"),
            (None, _) => format!("block {id}"),
        }
    }
}

/// A class's place in its space. The classes have consecutive ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClassSpec {
    pub index: usize,
    pub count: usize,
    /// The paper's λ.
    pub tolerance: usize,
}

impl ClassSpec {
    pub(crate) fn siblings(self, own: GroupId) -> Vec<GroupId> {
        let first = own.0.wrapping_sub(self.index as u64);
        (0..self.count as u64).map(|index| GroupId(first.wrapping_add(index))).collect()
    }
}
