//! What a node's replicas send: messages to other nodes, answers to clients, and reports to the
//! metadata.

use pagemesh_blockstore_client::{
    Answer, Attachment, GroupId, GroupOp, PeerId, Priority, ProviderId, StoreMessage,
};
use serde::{Deserialize, Serialize};

use super::{ReplicaMessage, ReplicaReport};
use crate::answer_cache::CallId;

#[derive(Clone, Hash, Serialize, Deserialize)]
pub struct ProviderMessage(pub(crate) GroupId, pub(crate) MessageBody);

#[derive(Clone, Hash, Serialize, Deserialize)]
pub(crate) enum MessageBody {
    Member(ReplicaMessage),
    Delivery(GroupOp),
    /// The named class has received so many of the addressed class's results.
    Receipt(GroupId, u64),
}

/// Who awaits the answer to a call.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Requester {
    Client(CallId),
    /// The leader of the class `source`, which delivers results to the class `target`.
    Group {
        leader: ProviderId,
        source: GroupId,
        target: GroupId,
    },
}

impl Requester {
    pub(super) fn call(self) -> Option<CallId> {
        if let Self::Client(call) = self { Some(call) } else { None }
    }
}

#[derive(Clone, Hash)]
pub struct ProviderEnvelope {
    pub to: PeerId,
    pub priority: Priority,
    pub message: StoreMessage<ProviderMessage>,
    pub attachment: Attachment,
}

#[derive(Clone, Default, Hash)]
pub(crate) struct ProviderOutbox {
    pub envelopes: Vec<ProviderEnvelope>,
    pub reports: Vec<(GroupId, u64, ReplicaReport)>,
    pub deliveries: Vec<(GroupId, GroupOp)>,
}

impl ProviderOutbox {
    pub fn tell_member(
        &mut self,
        to: ProviderId,
        priority: Priority,
        id: GroupId,
        message: ReplicaMessage,
        attachment: Attachment,
    ) {
        let message = StoreMessage::Member(ProviderMessage(id, MessageBody::Member(message)));
        let to = PeerId::Node(to);
        self.envelopes.push(ProviderEnvelope { to, priority, message, attachment });
    }

    pub fn tell_leader(&mut self, to: ProviderId, id: GroupId, body: MessageBody) {
        let message = StoreMessage::Member(ProviderMessage(id, body));
        self.send(PeerId::Node(to), message, Attachment::new());
    }

    fn send(&mut self, to: PeerId, message: StoreMessage<ProviderMessage>, attachment: Attachment) {
        let priority = Priority::Foreground;
        self.envelopes.push(ProviderEnvelope { to, priority, message, attachment });
    }

    /// Sends a requester to the leader, or with `None` to look the members up.
    pub fn redirect(&mut self, requester: Requester, leader: Option<ProviderId>) {
        self.answer(requester, Answer::Redirect(leader), Attachment::new());
    }

    pub fn answer(&mut self, requester: Requester, answer: Answer, attachment: Attachment) {
        match (requester, answer) {
            (Requester::Client(CallId { client, serial }), answer) => self.send(
                PeerId::Client(client),
                StoreMessage::Reply { serial, answer },
                attachment,
            ),
            (Requester::Group { leader, source, target }, Answer::Count(count)) => {
                self.tell_leader(leader, source, MessageBody::Receipt(target, count))
            }
            // The other class's leader sends its delivery again.
            (Requester::Group { .. }, _) => {}
        }
    }
}
