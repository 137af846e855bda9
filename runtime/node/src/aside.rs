//! The recovery copies that no rank maps: the standing checkpoint's pure ones, and the fresh ones of
//! a checkpoint that is under way in the background.
//!
//! A page has a place in each of two banks, and a commit only swaps which of them is which.

use std::collections::HashMap;

use anyhow::Result;
use pagemesh_pfs::{Cargo, PageMask, Pages};
use pagemesh_protocol::Config;

use crate::frames::Frames;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    Pure,
    Fresh,
}

pub(crate) struct Aside {
    banks: [Frames; 2],
    /// The pages whose pure copy is in the second bank.
    swapped: HashMap<usize, PageMask>,
}

impl Aside {
    pub fn new(config: &Config) -> Result<Self> {
        Ok(Self { banks: [Frames::new(config)?, Frames::new(config)?], swapped: HashMap::new() })
    }

    /// Each bank, with those of `pages` that it has.
    fn places(&self, age: Age, pages: Pages) -> [(&Frames, Pages); 2] {
        let swapped = pages.mask & self.swapped.get(&pages.stripe).copied().unwrap_or_default();
        let second = if age == Age::Pure { swapped } else { pages.mask - swapped };
        [(&self.banks[0], pages.with(pages.mask - second)), (&self.banks[1], pages.with(second))]
    }

    pub fn copy_from(&self, frames: &Frames, age: Age, pages: Pages) -> Result<()> {
        self.places(age, pages)
            .into_iter()
            .try_for_each(|(bank, pages)| frames.copy_to(bank, pages))
    }

    pub fn store_fresh(&self, stripe: usize, cargo: Cargo<&[u8]>) -> Result<()> {
        let mut places = self.places(Age::Fresh, Pages { stripe, mask: cargo.mask }).into_iter();
        places.try_for_each(|(bank, part)| bank.store_part(part, cargo))
    }

    pub fn capture<'a>(
        &self,
        age: Age,
        pages: Pages,
        buffer: &'a mut [u8],
    ) -> Result<Cargo<&'a [u8]>> {
        for (bank, part) in self.places(age, pages) {
            bank.read_part(part, pages.mask, buffer)?;
        }
        Ok(Cargo::pack(pages.mask, buffer, self.banks[0].page_bytes))
    }

    pub fn discard(&self, age: Age, pages: Pages) -> Result<()> {
        self.places(age, pages).into_iter().try_for_each(|(bank, pages)| bank.discard(pages))
    }

    /// The pages must have no pure copy.
    pub fn promote(&mut self, pages: Pages) {
        let swapped = self.swapped.entry(pages.stripe).or_default();
        *swapped = (*swapped - pages.mask) | (pages.mask - *swapped);
    }
}
