//! Bugs planted between the real logic and the simulated machines, to test the simulator itself.

use pagemesh_pfs::PageMask;
use pagemesh_protocol::CoherenceMessage::{Done, InvalidateRelayed, Order};
use pagemesh_protocol::{Action, Message, SnapshotKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bug {
    /// Holders of read copies acknowledge an invalidation but keep the copy.
    SkipInvalidation,
    /// An owner goes on writing a page of which it has sent a copy.
    SkipProtection,
    /// A node that evicts a page copies it first and protects it afterwards.
    ProtectLate,
    /// Managers never hear that a transfer has ended.
    LoseDone,
    /// A page is given up before the thread that waited for it has run.
    IgnoreHolds,
    /// A node decides the commit without waiting for the others to prepare it.
    CommitEarly,
    /// Disks say that they have synced, but have not.
    SkipSync,
    /// A page is opened for writing before its recovery copy has been set aside.
    SetAsideLate,
    /// A node that has a relayed copy acknowledges its invalidation, but keeps the copy and passes
    /// nothing on.
    SkipRelayedInvalidation,
    /// A node keeps the frame of a page that it has asked a rank to unmap, without waiting for that.
    KeepMappedFrames,
    /// The director plans a rollback as if a restarted node still had its memory.
    ForgetRestart,
    /// The leader does not sync the files that it writes while it opens the store.
    OpenWithoutSync,
}

fn sent(action: &Action) -> Option<&Message> {
    if let Action::Send { envelope, .. } = action { Some(&envelope.message) } else { None }
}

impl Bug {
    pub(crate) fn plant(self, actions: &mut Vec<Action>) {
        match self {
            Self::SkipInvalidation | Self::SkipRelayedInvalidation => {
                for action in actions {
                    let Action::Send { envelope, .. } = action else { continue };
                    let Message::Coherence(message) = &mut envelope.message else { continue };
                    match (self, message) {
                        (Self::SkipInvalidation, Order(order)) if order.send.is_empty() => {
                            order.invalidate = PageMask::EMPTY
                        }
                        (Self::SkipRelayedInvalidation, InvalidateRelayed(transfer)) => {
                            transfer.exclusive = PageMask::EMPTY
                        }
                        _ => {}
                    }
                }
            }
            Self::SkipProtection => actions.retain(|action| !matches!(action, Action::Protect(_))),
            Self::ProtectLate => {
                let is_meant = |pair: &[Action]| {
                    matches!(
                        (&pair[0], sent(&pair[1])),
                        (Action::Protect(_), Some(Message::Inject(_)))
                    )
                };
                if let Some(index) = actions.windows(2).position(is_meant) {
                    actions.swap(index, index + 1);
                }
            }
            Self::LoseDone => {
                actions.retain(|action| !matches!(sent(action), Some(Message::Coherence(Done(_)))))
            }
            Self::SetAsideLate => {
                if let [Action::SetAside(SnapshotKind::Pure, _), Action::Map { .. }, ..] =
                    actions[..]
                {
                    actions.swap(0, 1);
                }
            }
            Self::IgnoreHolds
            | Self::KeepMappedFrames
            | Self::CommitEarly
            | Self::SkipSync
            | Self::ForgetRestart
            | Self::OpenWithoutSync => {}
        }
    }
}
