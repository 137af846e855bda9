//! What a node counts. The field names appear in `status --json` and in the report.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub read_faults: usize,
    pub write_faults: usize,
    /// Pages whose bytes crossed the network.
    pub pages_sent: usize,
    pub pages_received: usize,
    /// Pages made here from nothing, because they were untouched or held only zeros.
    pub pages_zeroed: usize,
    pub pages_invalidated: usize,
    pub peak_resident_pages: usize,
    pub messages_sent: usize,
    pub messages_received: usize,
    /// Before the transport adds its own headers.
    pub bytes_sent: usize,
    pub bytes_received: usize,
    /// Summed over the node's threads, as are the other times.
    pub stalled_seconds: f64,
    pub collective_seconds: f64,
    pub lock_seconds: f64,
}
