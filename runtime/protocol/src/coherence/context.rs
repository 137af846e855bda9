//! What a coherence protocol may use of the rest of its node, while it handles one event.

use pagemesh_pfs::Pages;

use crate::EpochConfig;
use crate::arrays::{ArrayTable, Backing};
use crate::checkpointing::MemoryCheckpoint;
use crate::outbox::Outbox;
use crate::paging::{Cache, Evictions, Holds, Storage};
use crate::prediction::Predictor;

pub(crate) struct Context<'a, 'event> {
    pub config: &'a EpochConfig,
    pub arrays: &'a ArrayTable,
    pub cache: &'a mut Cache,
    pub holds: &'a mut Holds,
    pub evictions: &'a mut Evictions,
    pub storage: &'a mut Storage,
    pub checkpoint: &'a mut MemoryCheckpoint,
    pub predictor: &'a mut Predictor,
    pub out: &'a mut Outbox<'event>,
}

impl Context<'_, '_> {
    pub fn backing(&self, pages: Pages) -> Backing {
        self.arrays.backing(pages.stripe, self.config)
    }

    pub fn is_manager_of(&self, pages: Pages) -> bool {
        self.config.manager(pages.stripe) == self.config.id
    }
}
