//! All that the launcher tells an agent.

use std::ffi::OsString;

use pagemesh_membership::MemberId;
use serde::{Deserialize, Serialize};

use crate::cluster::Reach;
use crate::cluster::rendezvous::Card;

#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    pub id: MemberId,
    /// As the user has named it.
    pub host: String,
    pub launcher: MemberId,
    pub card: Card,
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    /// These may be a standing store's, and so not among the arguments.
    pub reach: Reach,
    pub standing_groups: Vec<String>,
    /// For an agent on another host.
    pub working_folder: Option<OsString>,
    /// For one on the launcher's.
    pub job_folder: Option<OsString>,
}
