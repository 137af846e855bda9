//! The thread that renews this process's locks, leases and drafts, so that the store keeps them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, SigmaskHow};
use pagemesh_blockstore_client::{BlockingClient, GroupOp, MetadataRequest, StoreCall};

use super::connection::{Connection, Renewable, Store, StoreResult, unavailable};

const RENEWALS_PER_TIMEOUT: u32 = 5;

/// Keeps a lock, lease or draft renewed until it is dropped.
pub(super) struct Renewal {
    store: Store,
    item: Renewable,
}

impl Store {
    /// Adds `item` to those that are renewed. The first call starts the thread.
    pub(super) fn keep_renewed(&self, item: Renewable) -> StoreResult<Renewal> {
        let mut items = self.0.renewed.lock();
        if items.is_none() {
            let (store, period) =
                (Arc::downgrade(&self.0), self.0.credentials.client_timeout / RENEWALS_PER_TIMEOUT);
            spawn_without_signals(move || renew(&store, period))?;
        }
        items.get_or_insert_default().insert(item);
        Ok(Renewal { store: self.clone(), item })
    }
}

impl Drop for Renewal {
    fn drop(&mut self) {
        if !self.store.is_inherited() {
            self.store.0.renewed.lock().iter_mut().for_each(|items| _ = items.remove(&self.item));
        }
    }
}

fn spawn_without_signals(work: impl FnOnce() + Send + 'static) -> StoreResult<()> {
    // The new thread inherits the mask, and so takes none of the program's signals.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK);
    let thread = std::thread::Builder::new().name("pagemesh".to_owned()).spawn(work);
    let _ = mask.and_then(|mask| mask.thread_set_mask());
    thread.map(drop).map_err(|error| {
        unavailable(format_args!("cannot start a thread ({error}). Check the limits on threads and on address space, `ulimit -u` and `ulimit -v`"))
    })
}

/// Renews every item once a `period`, until the connection is dropped.
fn renew(store: &Weak<Connection>, period: Duration) {
    let mut caller = None;
    while let Some(connection) = store.upgrade() {
        let started = Instant::now();
        let (mut leases, mut tasks) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for &item in connection.renewed.lock().iter().flatten() {
            match item {
                Renewable::Lease(id, token) => leases.entry(id).or_default().push(token),
                Renewable::Draft(id) => tasks.push(StoreCall::Metadata(MetadataRequest::Touch(id))),
            }
        }
        for (id, tokens) in leases {
            tasks.push(StoreCall::Group(id, GroupOp::Renew { tokens }, Duration::ZERO));
        }
        // Failures are ignored: the holder of a lost item learns of that from its own next call.
        if !tasks.is_empty() {
            let Connection { credentials, group, .. } = &*connection;
            caller = caller.or_else(|| BlockingClient::new(credentials, group.clone()).ok());
            if let Some(caller) = &mut caller {
                let _ = caller.call_all(tasks, Some(period), |_, _| false);
            }
        }
        drop(connection);
        std::thread::sleep(period.saturating_sub(started.elapsed()));
    }
}
