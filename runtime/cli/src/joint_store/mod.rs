//! The store as a whole, whose folders may be on many hosts, for the leader to open and to close.
//!
//! The leader runs the same code as `pagemesh fs` does, on a thread of its own. Each call to a disk
//! goes to the agent that has the folder. A call is repeated until it is answered, and carried out
//! once.

mod calls;
mod charter;
mod disks;
mod kinship;
mod lender;
mod opening;
mod resume;
mod seating;
mod worker;
mod writable;

pub use self::calls::{Call, Reply, Serial};
pub use self::lender::Lender;
pub use self::worker::{Need, Worker};
