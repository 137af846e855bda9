//! The job's named arrays. Every node applies the same collective calls to its own copy of this
//! table, so all agree on every address without a message.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::{Config, Outcome};

/// Bounds the table, and the time that a search of it takes.
const MAX_ARRAYS: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Array {
    name: String,
    bytes: usize,
    pages: Range<usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Arrays {
    by_first_page: BTreeMap<usize, Array>,
}

impl Arrays {
    /// Makes the array, or finds the one that has this name.
    pub fn open(&mut self, config: &Config, name: &str, bytes: usize) -> Outcome {
        if let Some(array) = self.named(name) {
            return if array.bytes == bytes {
                Outcome::Array { first_page: array.pages.start }
            } else {
                Outcome::Refused(format!(
                    "the array {name:?} exists with {} bytes, not {bytes}. Free it first, or choose \
                     another name",
                    array.bytes
                ))
            };
        }
        if self.by_first_page.len() == MAX_ARRAYS {
            return Outcome::Refused(format!(
                "a job can have at most {MAX_ARRAYS} arrays at a time. Free some, or merge small ones"
            ));
        }
        let length = bytes.div_ceil(config.page_bytes);
        let Some(first_page) = self.first_fit(config, length) else {
            return Outcome::Refused(format!(
                "there is no room for the array {name:?} of {bytes} bytes: a job's arrays share {} \
                 bytes of address space. Make it smaller, or free other arrays",
                config.space_pages * config.page_bytes
            ));
        };
        let pages = first_page..first_page + length;
        self.by_first_page.insert(first_page, Array { name: name.to_owned(), bytes, pages });
        Outcome::Array { first_page }
    }

    /// Arrays start on stripe boundaries, with at least one unused page between them, so that
    /// running off the end of one is caught.
    fn first_fit(&self, config: &Config, length: usize) -> Option<usize> {
        let mut start = 0;
        for array in self.by_first_page.values() {
            if start + length < array.pages.start {
                break;
            }
            start = (array.pages.end + 1).next_multiple_of(config.striping.stripe_pages());
        }
        (start + length < config.space_pages).then_some(start)
    }

    pub fn remove(&mut self, name: &str) -> Option<Range<usize>> {
        let first_page = self.named(name)?.pages.start;
        self.by_first_page.remove(&first_page).map(|array| array.pages)
    }

    /// The pages of the array that `page` belongs to.
    pub fn around(&self, page: usize) -> Option<Range<usize>> {
        self.at_or_before(page).map(|array| array.pages.clone()).filter(|pages| page < pages.end)
    }

    /// The name of the array whose last page comes just before `page`.
    pub fn ending_at(&self, page: usize) -> Option<String> {
        self.at_or_before(page)
            .filter(|array| array.pages.end == page)
            .map(|array| array.name.clone())
    }

    fn at_or_before(&self, page: usize) -> Option<&Array> {
        self.by_first_page.range(..=page).next_back().map(|(_, array)| array)
    }

    fn named(&self, name: &str) -> Option<&Array> {
        self.by_first_page.values().find(|array| array.name == name)
    }
}
