//! Tuple spaces.

use std::fmt;
use std::time::Duration;

use pagemesh_blockstore_client::{
    Answer, Cause, GroupId, GroupOp, MetadataRequest, SpaceLocation, SpaceRequest, StoreCall,
    TupleOperation,
};

use super::connection::{Store, StoreResult, out_of_turn, random};
use super::fields::{Field, Pattern, decode, encode, encode_template};
use super::lease::{Lease, LeaseId};
use crate::{Error, ErrorKind, Result};

/// The options of a tuple space, for [`Store::space`]. An option that is not set takes its default
/// in a new space, and matches whatever an existing space has.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct SpaceOptions {
    pub(super) tolerance: Option<usize>,
    pub(super) delta: Option<f64>,
    pub(super) memory: Option<usize>,
}

impl SpaceOptions {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how many nodes may crash at once. The store needs `2 * crashes + 1` nodes for that. The
    /// default is 1, or 0 on fewer than three nodes.
    pub fn tolerance(self, crashes: usize) -> Self {
        Self { tolerance: Some(crashes), ..self }
    }

    /// Sets δ. On n nodes, tuples are hashed into δn *classes* with 1/δ copies each. 1/δ is rounded
    /// to a whole number, and must be more than the tolerance. A smaller δ makes searches cheaper,
    /// and insertions more costly.
    pub fn delta(self, delta: f64) -> Self {
        Self { delta: Some(delta), ..self }
    }

    /// Sets the room for tuples, of which each class has an equal part. The default is 256 MiB a
    /// class, or a quarter of what a node has free if that is less.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: Some(bytes), ..self }
    }

    fn to_request(&self) -> StoreResult<SpaceRequest> {
        // Rounded, so that 0.33 is a third.
        let size = |delta: f64| {
            (1..=1024u16)
                .find(|&size| delta > 0.0 && delta <= 1.0 && f64::from(size) + 0.5 > delta.recip())
        };
        let copies = self.delta.map(|delta| {
            size(delta).ok_or_else(|| {
                Cause::Invalid.because(format_args!("δ must be from 1/15 to 1, not {delta}"))
            })
        });
        let copies = copies.transpose()?.map(usize::from);
        Ok(SpaceRequest { tolerance: self.tolerance, copies, bytes: self.memory })
    }
}

/// A named bag of tuples in a [`Store`]. Clone it freely, also for other threads.
///
/// A template matches the tuples of its own length whose fields fit its patterns. One that fixes the
/// first field, the *key*, goes straight to that key's tuples, and finds the oldest match. The calls
/// that end in `_within` give up after that long; with zero, at once.
///
/// ```no_run
/// use pagemesh::{Pattern, SpaceOptions, Store, template, tuple};
///
/// # fn main() -> pagemesh::Result<()> {
/// let space = Store::connect("store")?.space("work", &SpaceOptions::new())?;
/// space.insert(&tuple!["task", 7])?;
/// let task = space.lease(&template!["task", Pattern::int()])?;
/// let number = task.tuple()[1].as_int().unwrap();
/// task.complete([tuple!["square", number, number * number]])?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Space {
    store: Store,
    name: String,
    location: SpaceLocation,
}

impl Store {
    /// Finds the tuple space of this name, or makes it. Fails if it exists with other `options`.
    pub fn space(&self, name: &str, options: &SpaceOptions) -> Result<Space> {
        let (id, request) = (GroupId(random()?), options.to_request()?);
        self.ask_for_space(name, |name| MetadataRequest::OpenSpace { id, name, request })
    }

    pub(super) fn ask_for_space(
        &self,
        name: &str,
        request: impl FnOnce(String) -> MetadataRequest,
    ) -> Result<Space> {
        pagemesh_blockstore_client::check_name(name)?;
        match self.request_metadata(request(name.to_owned()))? {
            Answer::Space(location) => {
                Ok(Space { store: self.clone(), name: name.to_owned(), location })
            }
            other => Err(out_of_turn(&other).into()),
        }
    }
}

fn found<T>(result: Result<Option<T>>) -> Result<T> {
    result.map(|found| found.expect("a call with no time limit ends with a match"))
}

impl Space {
    /// The name that the space was opened by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many nodes may crash at once.
    pub fn tolerance(&self) -> usize {
        self.location.tolerance
    }

    /// Adds a tuple of up to 64 fields and 64 KiB. Waits while its class is full.
    pub fn insert(&self, tuple: &[Field]) -> Result<()> {
        self.insert_within(tuple, Duration::MAX)
    }

    /// Like [`insert`](Self::insert), but fails with [`ErrorKind::Refused`] if the class is still
    /// full after `timeout`.
    pub fn insert_within(&self, tuple: &[Field], timeout: Duration) -> Result<()> {
        match self.run(GroupOp::Insert(encode(tuple)?), timeout)? {
            (Answer::NotYet, _) => Err(Error::new(
                ErrorKind::Refused,
                format!(
                    "the space {:?} is full: the tuples of this one's class may take {} bytes. Take some, or make a space with more memory",
                    self.name,
                    self.location.bytes / self.location.classes.len()
                ),
            )),
            _ => Ok(()),
        }
    }

    /// Waits for a match, and leaves it in the space.
    pub fn read(&self, template: &[Pattern]) -> Result<Vec<Field>> {
        found(self.read_within(template, Duration::MAX))
    }

    /// Like [`read`](Self::read), but returns `None` if there is no match within `timeout`.
    pub fn read_within(
        &self,
        template: &[Pattern],
        timeout: Duration,
    ) -> Result<Option<Vec<Field>>> {
        Ok(self.find(GroupOp::Read(encode_template(template)?), timeout)?.map(|(tuple, _)| tuple))
    }

    /// Waits for a match, and removes it. No other call gets it, even if this process then dies.
    pub fn take(&self, template: &[Pattern]) -> Result<Vec<Field>> {
        found(self.take_within(template, Duration::MAX))
    }

    /// Like [`take`](Self::take), but returns `None` if there is no match within `timeout`.
    pub fn take_within(
        &self,
        template: &[Pattern],
        timeout: Duration,
    ) -> Result<Option<Vec<Field>>> {
        let take = GroupOp::Take { template: encode_template(template)?, lease: None };
        Ok(self.find(take, timeout)?.map(|(tuple, _)| tuple))
    }

    /// Like [`take`](Self::take), but the tuple comes back unless the lease is completed.
    pub fn lease(&self, template: &[Pattern]) -> Result<Lease> {
        found(self.lease_within(template, Duration::MAX))
    }

    /// Like [`lease`](Self::lease), but returns `None` if there is no match within `timeout`.
    pub fn lease_within(&self, template: &[Pattern], timeout: Duration) -> Result<Option<Lease>> {
        let leased =
            self.lease_for_term(template, timeout, self.store.0.credentials.client_timeout)?;
        Ok(leased.map(|(tuple, id)| Lease::new(&self.store, tuple, id)).transpose()?)
    }

    /// Leases a match for `term`, and does not renew the lease.
    pub(super) fn lease_for_term(
        &self,
        template: &[Pattern],
        timeout: Duration,
        term: Duration,
    ) -> StoreResult<Option<(Vec<Field>, LeaseId)>> {
        let token = random()?;
        let take =
            GroupOp::Take { template: encode_template(template)?, lease: Some((token, term)) };
        Ok(self.find(take, timeout)?.map(|(tuple, class)| (tuple, (class, token))))
    }

    /// How many tuples the space holds, including leased ones. The classes are counted one after
    /// another, so the sum is not a snapshot.
    pub fn count(&self) -> Result<u64> {
        let mut sum = 0;
        for &class in &self.location.classes {
            match self.store.call(StoreCall::Group(class, GroupOp::Count, Duration::ZERO), &[])? {
                Answer::Count(count) => sum += count,
                other => return Err(out_of_turn(&other).into()),
            }
        }
        Ok(sum)
    }

    /// Removes the space with all its tuples. Calls that wait on it fail.
    pub fn free(self) -> Result<()> {
        Ok(self.store.remove(&self.location.classes)?)
    }

    fn run(&self, op: GroupOp, timeout: Duration) -> StoreResult<(Answer, GroupId)> {
        self.store.run_tuple_operation(TupleOperation::new(&self.location, op, Some(timeout)))
    }

    fn find(&self, op: GroupOp, timeout: Duration) -> StoreResult<Option<(Vec<Field>, GroupId)>> {
        match self.run(op, timeout)? {
            (Answer::Tuple(tuple), class) => Ok(Some((decode(&tuple), class))),
            (Answer::NotYet, _) => Ok(None),
            (other, _) => Err(out_of_turn(&other)),
        }
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Space")
            .field("name", &self.name)
            .field("tolerance", &self.tolerance())
            .finish()
    }
}
