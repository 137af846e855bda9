//! The standing store's commands, and its agent.

mod agent;
mod block;
mod down;
mod folder;
mod force;
mod members;
mod options;
mod recruits;
mod remembered;
mod remote;
mod show;
mod tuple;
mod up;

pub use self::agent::run as run_agent;
pub use self::block::BlockCommand;
pub use self::down::DownOptions;
pub use self::members::{join, reconfigure, rejoin, retire};
pub use self::options::{NodeOptions, UpOptions};
pub use self::remote::Remote;
pub use self::show::{show_json, show_table};
pub use self::tuple::TupleCommand;
