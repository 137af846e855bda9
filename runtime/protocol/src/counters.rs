//! What a node counts. The field names appear in `status --json` and in the report.

use serde::{Deserialize, Serialize};

/// Something that happens to pages, and is counted. Those without a field in [`Counters`] only show
/// the simulator which cases it has reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Metric {
    ReadLocalPrimary,
    ReadLocalMirror,
    ReadRemoteFile,
    SwappedIn,
    /// Evicted with no need to save it: it was clean, or another node has a copy.
    Dropped,
    Injected,
    InjectionRefused,
    SwappedOut,
    WrittenBack,
    Repaired,
    /// The page's second recovery copy is a read copy that was there already.
    CopyReused,
    /// The page's second recovery copy had to be sent to this node.
    CopyCreated,
    /// A recovery copy went to the disk's checkpoint area.
    RecoveryCopySpilled,
    /// The page stayed in memory through a rollback, and is no recovery copy.
    KeptClean,
    /// Sent to a node that has become responsible for storing it.
    Restriped,
    /// Asked for because earlier phases had needed it, before any rank touched it.
    Replayed,
    /// Fetched by a phase's plan, but left unmapped to see whether a rank uses it.
    Withheld,
    /// Asked for because faults fell all over its region.
    Scattered,
    /// Kept from another node until this node's turn has ended.
    AwaitedTurn,
    /// The page's transfer was to wait for a barrier, but was needed before.
    Expedited,
    /// Set aside for a checkpoint in the background.
    CopiedOnWrite,
    /// Given to a node below this one in the access tree.
    ServedByRelay,
    /// Fetched on such a node's account.
    FetchedByRelay,
    /// The page's request was left to a node further up the access tree.
    ForwardedByRelay,
    RelayedCopyInvalidated,
    /// The collision rule chose the mirror's disk.
    AskedOfMirror,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    pub read_faults: usize,
    pub write_faults: usize,
    /// Pages whose bytes crossed the network.
    pub pages_sent: usize,
    pub pages_received: usize,
    /// Pages made here from nothing, because they were untouched or held only zeros.
    pub pages_zeroed: usize,
    pub pages_invalidated: usize,
    /// Pages asked for before a rank touched them, because earlier phases had needed them.
    pub pages_foreseen: usize,
    /// Read copies given to other nodes, as a relay in an access tree.
    pub pages_lent: usize,
    pub peak_resident_pages: usize,
    /// Pages of files that this node's ranks had loaded, by the disk that they came from.
    pub local_primary_reads: usize,
    pub local_mirror_reads: usize,
    pub remote_reads: usize,
    /// Evicted pages, by where they went.
    pub pages_dropped: usize,
    pub pages_injected: usize,
    pub pages_swapped_out: usize,
    pub pages_written_back: usize,
    pub pages_swapped_in: usize,
    pub pages_refused_injection: usize,
    pub pages_repaired: usize,
    /// Pages of memory checkpoints whose second copy was there already, and those sent one.
    pub recovery_copies_reused: usize,
    pub recovery_copies_created: usize,
    /// Recovery copies that were spilled to disk.
    pub recovery_copies_shelved: usize,
    pub clean_pages_kept: usize,
    pub pages_restriped: usize,
    /// Pages' bytes only, without indexes and catalogues.
    pub disk_bytes_read: usize,
    pub disk_bytes_written: usize,
    pub messages_sent: usize,
    pub messages_received: usize,
    /// The messages' bytes, before the transport adds its own headers.
    pub bytes_sent: usize,
    pub bytes_received: usize,
    /// Summed over the node's threads, as are the other times.
    pub stalled_seconds: f64,
    pub collective_seconds: f64,
    pub lock_seconds: f64,
}

impl Counters {
    pub fn add(&mut self, metric: Metric, pages: usize) {
        *match metric {
            Metric::ReadLocalPrimary => &mut self.local_primary_reads,
            Metric::ReadLocalMirror => &mut self.local_mirror_reads,
            Metric::ReadRemoteFile => &mut self.remote_reads,
            Metric::SwappedIn => &mut self.pages_swapped_in,
            Metric::Dropped => &mut self.pages_dropped,
            Metric::Injected => &mut self.pages_injected,
            Metric::InjectionRefused => &mut self.pages_refused_injection,
            Metric::SwappedOut => &mut self.pages_swapped_out,
            Metric::WrittenBack => &mut self.pages_written_back,
            Metric::Repaired => &mut self.pages_repaired,
            Metric::CopyReused => &mut self.recovery_copies_reused,
            Metric::CopyCreated => &mut self.recovery_copies_created,
            Metric::RecoveryCopySpilled => &mut self.recovery_copies_shelved,
            Metric::KeptClean => &mut self.clean_pages_kept,
            Metric::Restriped => &mut self.pages_restriped,
            Metric::Replayed => &mut self.pages_foreseen,
            Metric::ServedByRelay => &mut self.pages_lent,
            Metric::Expedited
            | Metric::Withheld
            | Metric::Scattered
            | Metric::AwaitedTurn
            | Metric::CopiedOnWrite
            | Metric::FetchedByRelay
            | Metric::ForwardedByRelay
            | Metric::RelayedCopyInvalidated
            | Metric::AskedOfMirror => return,
        } += pages;
    }
}
