//! Leases: tuples that go back to their space unless the work on them is completed.

use std::fmt;

use pagemesh_blockstore_client::{Cause, GroupId, GroupOp, MAX_RESULTS, Tuple, TupleOperation};

use super::connection::{Renewable, Store, StoreResult};
use super::fields::{Field, encode};
use super::renewal::Renewal;
use crate::Result;

/// Identifies a lease by the class that holds its tuple, and its token.
pub(crate) type LeaseId = (GroupId, u64);

/// A tuple that no other call can find, from [`Space::lease`](crate::Space::lease).
///
/// A thread of the library renews the lease. The tuple goes back to its place in the space when
/// this is dropped, or when the process has been silent for the store's `--client-timeout`.
#[must_use = "the tuple goes back as soon as the lease is dropped"]
pub struct Lease {
    store: Store,
    tuple: Vec<Field>,
    id: LeaseId,
    /// `None` once the lease has been completed or released.
    renewal: Option<Renewal>,
}

pub(super) fn encode_results(results: &[Vec<Field>]) -> StoreResult<Vec<Tuple>> {
    if results.len() > MAX_RESULTS {
        return Err(Cause::Invalid.because(format_args!(
            "a lease is completed with up to {MAX_RESULTS} tuples, not {}",
            results.len()
        )));
    }
    results.iter().map(|result| encode(result)).collect()
}

impl Store {
    /// Completes a lease with `results`. Without them, releases it, and the tuple goes back.
    pub(super) fn end_lease(
        &self,
        (class, token): LeaseId,
        results: Option<&[Vec<Field>]>,
    ) -> StoreResult<()> {
        let op = match results {
            Some(results) => GroupOp::Complete { token, results: encode_results(results)? },
            None => GroupOp::Unlock { token },
        };
        self.run_tuple_operation(TupleOperation::in_classes(vec![class], op, None)).map(drop)
    }
}

impl Lease {
    pub(super) fn new(store: &Store, tuple: Vec<Field>, id: LeaseId) -> StoreResult<Self> {
        let renewal = Some(store.keep_renewed(Renewable::Lease(id.0, id.1))?);
        Ok(Self { store: store.clone(), tuple, id, renewal })
    }

    /// The leased tuple.
    pub fn tuple(&self) -> &[Field] {
        &self.tuple
    }

    /// Removes the tuple for good, and inserts up to 64 `results`: all of that, or none.
    ///
    /// Fails with [`ErrorKind::LeaseLost`](crate::ErrorKind::LeaseLost) if the tuple has gone back.
    /// So of all the workers that start on a task, exactly one has its results counted.
    pub fn complete(mut self, results: impl IntoIterator<Item = Vec<Field>>) -> Result<()> {
        let result = self.store.end_lease(self.id, Some(&Vec::from_iter(results)));
        // If the results were refused as invalid, the lease still stands, and `drop` releases it.
        self.renewal
            .take_if(|_| !result.as_ref().is_err_and(|refusal| refusal.cause == Cause::Invalid));
        Ok(result?)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // If this fails, the lease runs out by itself.
        if self.renewal.take().is_some() {
            let _ = self.store.end_lease(self.id, None);
        }
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Lease").field(&self.tuple).finish()
    }
}
