//! The answer to each client's latest update, so that a repeated update is made only once.

use std::collections::BTreeMap;

use pagemesh_blockstore_client::Answer;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId {
    pub client: u64,
    pub serial: u64,
}

#[derive(Clone, Default, Hash, Serialize, Deserialize)]
pub(crate) struct AnswerCache {
    /// By client: the serial number, the answer, and its time.
    latest: BTreeMap<u64, (u64, Answer, u64)>,
    next_sweep: u64,
}

impl AnswerCache {
    /// The answer to a call that has been carried out. A call that a later one of its client has
    /// overtaken gets `NotYet`: it must not be carried out, and nobody awaits it.
    pub fn cached_answer(&self, call: CallId) -> Option<Answer> {
        let (serial, answer, _) =
            self.latest.get(&call.client).filter(|known| known.0 >= call.serial)?;
        Some(if *serial == call.serial { answer.clone() } else { Answer::NotYet })
    }

    /// An answer is kept for one to two times `retention`, in the unit of `time`.
    pub fn record(&mut self, call: CallId, answer: Answer, time: u64, retention: u64) {
        if time >= self.next_sweep {
            self.latest.retain(|_, (.., since)| time - *since < retention);
            self.next_sweep = time + retention;
        }
        self.latest.insert(call.client, (call.serial, answer, time));
    }
}
