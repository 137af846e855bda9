//! An agent's part in a [forced save](crate::force_save).

use pagemesh_blockstore_client::{Answer, Cause, ProviderId, Refusal};
use pagemesh_os::codec;

use super::{AgentExit, ClusterManager, ManagerAction};
use crate::ProviderCommand;
use crate::forced_save::{ForcedSaveStep, HaltReport};
use crate::group::CopyStates;

/// While an agent is halted, it passes no changes of the metadata to its node, and gives its
/// clients no answers, because the save would lack their effects.
pub(super) struct Halt {
    /// The random number that names the forced save.
    run: u64,
    node: ProviderId,
    /// The states of the node's copies, once it has halted.
    copies: Option<CopyStates>,
}

impl Halt {
    pub fn on_node_halted(&mut self, run: u64, copies: CopyStates) {
        if run == self.run {
            self.copies = Some(copies);
        }
    }
}

impl ClusterManager {
    fn command(&mut self, command: ProviderCommand) {
        self.actions.push(ManagerAction::Command(command));
    }

    pub(super) fn on_forced_step(&mut self, release: &str, step: &[u8]) -> Result<Answer, Refusal> {
        let own_release = &self.metadata().settings.release;
        let Some((run, step)) = codec::decode(step).ok().filter(|_| release == own_release) else {
            return Err(Cause::Invalid.because(format_args!(
                "the store runs pagemesh {own_release}, and this is {release}. Use the store's version"
            )));
        };
        let Some(halt) = self.halt.as_ref().filter(|halt| halt.run == run) else {
            if !matches!(step, ForcedSaveStep::Halt) || self.ending.is_some() {
                return Err(Cause::Unavailable.because("another command is taking the store down"));
            }
            self.halt = Some(Halt { run, node: self.node.id, copies: None });
            self.command(ProviderCommand::Halt(run));
            return Ok(Answer::NotYet);
        };
        let is_running = halt.node == self.node.id && self.node.process.is_some();
        let write = self.node.save.as_ref().filter(|(save, _)| save.run == run);
        match step {
            ForcedSaveStep::Halt => {
                if halt.copies.is_none() && is_running && !self.is_node_silent() {
                    return Ok(Answer::NotYet);
                }
                let copies = halt.copies.clone().filter(|_| is_running);
                let node = copies.map(|copies| (halt.node, copies));
                let report = HaltReport { metadata: self.metadata().clone(), node };
                return Ok(Answer::Bytes(codec::to_bytes(&report)));
            }
            ForcedSaveStep::Write(descriptor, copies) if is_running && write.is_none() => {
                self.node.save = Some((descriptor.id, None));
                self.command(ProviderCommand::Save(descriptor, copies));
            }
            ForcedSaveStep::Write(..) => {}
            ForcedSaveStep::AwaitWrite => match write {
                Some((_, None)) => return Ok(Answer::NotYet),
                Some((_, Some(Ok(())))) => {}
                Some((_, Some(Err(reason)))) => return Err(Cause::Unavailable.because(reason)),
                None => return Err(Cause::Unavailable.because("its process has ended")),
            },
            ForcedSaveStep::Commit(saved) => {
                self.ending.get_or_insert(AgentExit::Forced(saved));
            }
            ForcedSaveStep::Resume => {
                self.halt = None;
                self.command(ProviderCommand::Resume);
            }
        }
        Ok(Answer::Done)
    }
}
