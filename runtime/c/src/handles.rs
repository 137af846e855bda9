//! Numbers that stand for a store's objects. None is used twice, so a stale one is an error.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::boundary::Result;

static NEXT: AtomicI32 = AtomicI32::new(1);

pub struct Handles<T> {
    kind: &'static str,
    open: Mutex<BTreeMap<c_int, Arc<T>>>,
}

impl<T> Handles<T> {
    pub const fn new(kind: &'static str) -> Self {
        Self { kind, open: Mutex::new(BTreeMap::new()) }
    }

    pub fn keep(&self, object: T) -> Result<c_int> {
        let handle = NEXT.fetch_update(Relaxed, Relaxed, |next| next.checked_add(1));
        let handle = handle.map_err(
            |_| "this process has used all its handles. Keep one, instead of asking anew each time",
        )?;
        self.open.lock().insert(handle, Arc::new(object));
        Ok(handle)
    }

    pub fn get(&self, handle: c_int) -> Result<Arc<T>> {
        self.open.lock().get(&handle).cloned().ok_or_else(|| self.unknown(handle))
    }

    pub fn take(&self, handle: c_int) -> Result<Arc<T>> {
        self.open.lock().remove(&handle).ok_or_else(|| self.unknown(handle))
    }

    fn unknown(&self, handle: c_int) -> Box<dyn std::error::Error> {
        format!("{handle} is not the handle of an open {}", self.kind).into()
    }
}
