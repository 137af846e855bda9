//! Runs the leader's real [`StoreTask`] as a coroutine, which stops at each disk call. So the rest
//! of the cluster moves, and can fail, between any two calls.

use std::io;

use corosensei::{Coroutine, CoroutineResult, Yielder};
use pagemesh_membership::opening::{
    Console, DiskAnswer, DiskCall, DiskClient, StoreOptions, StoreTask,
};
use pagemesh_membership::{Record, StoreOutcome, StoreWork};
use pagemesh_pfs::Catalogue;

/// A call, and the place of the agent that it is for.
type AddressedCall = (usize, DiskCall);
type Reply = io::Result<DiskAnswer>;

pub(super) struct RunningTask {
    pub work: StoreWork,
    /// The call that the task waits for, or its outcome.
    pub state: CoroutineResult<AddressedCall, StoreOutcome>,
    coroutine: Coroutine<Reply, AddressedCall, StoreOutcome>,
}

impl RunningTask {
    /// Starts the work for a job that has `--dir`, `--resume` and `--ranks`.
    pub fn start(work: StoreWork, record: Record, ranks: usize, blank: Catalogue) -> Self {
        let options = StoreOptions {
            root: "store".into(),
            blank,
            is_temporary: false,
            only_restripe: false,
            ranks: Some(ranks),
            node_memory_bytes: None,
            resume: true,
            discard_checkpoint: false,
            allow_changed_program: false,
            reason_not_to_start_over: None,
            is_built_in: false,
            is_on_standing_store: false,
        };
        // A coroutine's closure must be small.
        let inputs = Box::new((work.clone(), record, options));
        let mut coroutine = Coroutine::new(move |yielder, _| {
            let (work, record, options) = &*inputs;
            StoreTask { work, record, options, client: &YieldingClient(yielder), console: &Silent }
                .run()
        });
        Self { work, state: coroutine.resume(Ok(DiskAnswer::Done)), coroutine }
    }

    pub fn answer(&mut self, reply: Reply) {
        self.state = self.coroutine.resume(reply);
    }
}

struct YieldingClient<'a>(&'a Yielder<Reply, AddressedCall>);

impl DiskClient for YieldingClient<'_> {
    fn call(&self, place: usize, call: DiskCall) -> Reply {
        self.0.suspend((place, call))
    }
}

struct Silent;

impl Console for Silent {
    fn say(&self, _: &str) {}

    fn progress(&self, _: &'static str, _: Option<usize>) -> Box<dyn FnMut(usize)> {
        Box::new(drop)
    }
}
