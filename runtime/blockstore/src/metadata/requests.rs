//! Answers clients' metadata requests.

use pagemesh_blockstore_client::{
    AllocRequest, Answer, BlockKey, Cause, Contact, GroupId, Location, MAX_COPIES, MetadataRequest,
    Origin, Protocol, Refusal, check_name,
};
use pagemesh_os::codec;

use super::spaces::nodes_to_tolerate;
use super::{
    Availability, Backup, GroupRecord, GroupSpec, NodeProfile, NodeRecord, StoreMetadata,
    StorePhase,
};
use crate::answer_cache::CallId;

/// The number of groups is limited because a new agent gets the whole metadata in one message.
const MAX_GROUPS: usize = 65_536;
/// An answer is remembered for this many commands.
const ANSWER_LIFE: u64 = 1 << 15;
const MAX_CONTACTS: usize = 32;

impl StoreMetadata {
    /// Carries a request out, unless it repeats an update. `None` leaves the client to ask again.
    pub(super) fn answer_once(
        &mut self,
        call: CallId,
        origin: &Origin,
        request: MetadataRequest,
    ) -> Option<Answer> {
        let is_update = !matches!(
            request,
            MetadataRequest::Locate(_)
                | MetadataRequest::Open(_)
                | MetadataRequest::FindSpace(_)
                | MetadataRequest::Touch(_)
        );
        if let Some(answer) = self.answers.cached_answer(call).filter(|_| is_update) {
            return Some(answer);
        }
        let answer = self
            .answer(call, origin, request)
            .unwrap_or_else(|refusal| Some(Answer::Refused(refusal)))?;
        if is_update {
            self.answers.record(call, answer.clone(), self.commands, ANSWER_LIFE);
        }
        Some(answer)
    }

    fn answer(
        &mut self,
        call: CallId,
        origin: &Origin,
        request: MetadataRequest,
    ) -> Result<Option<Answer>, Refusal> {
        match (&self.phase, &request) {
            (StorePhase::Starting { .. }, _) => return Ok(None),
            (StorePhase::Serving, _)
            | (_, MetadataRequest::Close | MetadataRequest::Reopen | MetadataRequest::Locate(_)) => {
            }
            _ => return Err(Cause::Unavailable.because("the store is going down")),
        }
        let found = |metadata: &mut Self, id| {
            metadata.expedite(id);
            Ok(metadata.locate(id, origin, call.client).map(Answer::Found))
        };
        match request {
            MetadataRequest::Locate(id) => {
                return self.find_group(id).and_then(|id| found(self, id));
            }
            MetadataRequest::OpenSpace { id, name, request } => {
                return Ok(self.open_space(id, name, &request)?.map(Answer::Space));
            }
            MetadataRequest::FindSpace(name) => {
                return Ok(Some(Answer::Space(self.find_space(&name)?)));
            }
            MetadataRequest::Open(key) => return self.find(&key).and_then(|id| found(self, id)),
            MetadataRequest::Alloc { id, request, is_draft } => {
                return self.alloc(id, request, is_draft, origin).and_then(|()| found(self, id));
            }
            MetadataRequest::Touch(id) => {
                self.drafts.get_mut(&id).into_iter().for_each(|(touches, _)| *touches += 1)
            }
            MetadataRequest::Publish { id, name } => {
                return self.publish(id, name).map(|old| Some(Answer::Replaced(old)));
            }
            MetadataRequest::Free(id) => self.free(self.find_group(id)?),
            MetadataRequest::Offer { place, bytes } => {
                self.set_offer(self.find_node(place)?, bytes)?
            }
            MetadataRequest::Retire { place } => self.retire(self.find_node(place)?)?,
            MetadataRequest::Close => {
                self.close(false);
                return Ok(Some(Answer::Closing));
            }
            MetadataRequest::Reopen => self.give_up_closing(),
            MetadataRequest::Admit { release, profile } => {
                return self.admit(&release, &profile).map(Some);
            }
            MetadataRequest::Describe
            | MetadataRequest::Quit
            | MetadataRequest::ForceSave { .. } => {}
        }
        Ok(Some(Answer::Done))
    }

    fn find(&self, key: &BlockKey) -> Result<GroupId, Refusal> {
        let is_block = |id: &GroupId| self.group(*id).is_some_and(|(spec, _)| spec.class.is_none());
        let (id, wanted) = match key {
            BlockKey::Id(id) => (Some(*id).filter(is_block), id.to_string()),
            BlockKey::Name(name) => (self.names.get(name).copied(), format!("named {name:?}")),
        };
        id.ok_or_else(|| {
            Cause::NotFound.because(format_args!(
                "the store has no block {wanted}. `pagemesh block ls` lists those that it has"
            ))
        })
    }

    fn find_group(&self, id: GroupId) -> Result<GroupId, Refusal> {
        let freed = || Cause::NotFound.because("the block or space has been freed");
        self.entries.contains_key(&id).then_some(id).ok_or_else(freed)
    }

    pub(super) fn check_new(&self, ids: &[GroupId]) -> Result<(), Refusal> {
        if self.entries.len() + ids.len() > MAX_GROUPS
            || ids.iter().any(|id| self.entries.contains_key(id))
        {
            return Err(Cause::NoRoom.because(format_args!("a store can have {MAX_GROUPS} blocks and classes of tuples. Free some, or merge small ones")));
        }
        Ok(())
    }

    fn find_node(&self, place: usize) -> Result<usize, Refusal> {
        let missing = || {
            Cause::NotFound.because(format_args!(
                "the store has no node {place}. `pagemesh status` lists its nodes"
            ))
        };
        self.nodes.contains_key(&place).then_some(place).ok_or_else(missing)
    }

    pub(super) fn title(&self, id: GroupId) -> String {
        self.entries[&id].spec.title(id)
    }

    /// Makes a block. Does nothing if the only obstacle is a node that is being restarted.
    fn alloc(
        &mut self,
        id: GroupId,
        request: AllocRequest,
        is_draft: bool,
        origin: &Origin,
    ) -> Result<(), Refusal> {
        let AllocRequest { bytes, copies, protocol, is_spread, is_hashed, name } = request;
        let usual = if protocol == Protocol::Majority { 3 } else { 2 };
        let copies = copies.unwrap_or(self.present().count().clamp(1, usual));
        if !(1..=MAX_COPIES).contains(&copies) {
            return Err(Cause::Invalid
                .because(format_args!("a block has 1 to {MAX_COPIES} copies, not {copies}")));
        }
        name.as_deref().map_or(Ok(()), check_name)?;
        let (name, purpose) = if is_draft { (None, name) } else { (name, None) };
        if let Some(&other) = name.as_ref().and_then(|name| self.names.get(name)) {
            return Err(Cause::NameTaken.because(format_args!(
                "the store already has a {}. Free it, or choose another name",
                self.title(other)
            )));
        }
        self.check_new(&[id])?;
        let (home, class) = (self.home_of(origin).cloned(), None);
        let spec = GroupSpec { name, bytes, copies, protocol, is_spread, is_hashed, home, class };
        // Make room by freeing earlier drafts for the same name: a job that has rolled back
        // publishes again long before its first draft would expire.
        while self.place(id, &spec, &[], &[], copies).len() < copies
            && let Some((&rival, _)) =
                self.drafts.iter().find(|(_, draft)| is_draft && draft.1 == purpose)
        {
            self.remove(rival);
        }
        let members = self.place(id, &spec, &[], &[], copies);
        if members.len() < copies {
            let large = self.present().filter(|record| record.profile.offer >= spec.charge());
            let restarting = large.filter(|record| record.process.is_none()).count();
            let will_fit = members.len() + restarting >= copies;
            return if will_fit { Ok(()) } else { Err(self.no_room(&spec)) };
        }
        self.insert(id, spec);
        self.set_first_members(id, members);
        self.drafts.extend(is_draft.then_some((id, (0, purpose))));
        Ok(())
    }

    fn publish(&mut self, id: GroupId, name: String) -> Result<Option<GroupId>, Refusal> {
        check_name(&name)?;
        if self.entries.get(&id).is_none_or(GroupRecord::is_lost)
            || self.drafts.remove(&id).is_none()
        {
            return Err(Cause::DataLost.because(format_args!(
                "{name:?} is not published: its publisher was silent for too long, another needed the room, or all its copies were lost. Publish it again"
            )));
        }
        let old = self.names.insert(name.clone(), id);
        if let Some(old) = old {
            let GroupRecord { spec, backup, replaced, .. } = self.entries[&old].clone();
            let is_listed = !matches!(backup, Backup::None);
            let entry = self.entries.get_mut(&id).expect("it was just found");
            entry.replaced = replaced.or_else(|| is_listed.then(|| Box::new((old, spec))));
            entry.backup = match backup {
                Backup::Saved { save_number, saved_at, .. } => {
                    Backup::Saved { save_number, saved_at, is_stale: false }
                }
                other => other,
            };
        }
        self.drafts.extend(old.map(|old| (old, (0, Some(name.clone())))));
        for (id, name) in old.map(|old| (old, None)).into_iter().chain([(id, Some(name))]) {
            self.entries.get_mut(&id).expect("both are known").spec.name = name;
        }
        Ok(old)
    }

    fn retire(&mut self, place: usize) -> Result<(), Refusal> {
        if self.present().all(|record| record.agent.place == place) {
            return Err(Cause::Invalid.because(format_args!(
                "node {place} is the last in service. Use `pagemesh down`"
            )));
        }
        let others = self.present().filter(|record| record.agent.place != place).count();
        let is_needed = |spec: &&GroupSpec| {
            spec.class.is_some_and(|class| others < nodes_to_tolerate(class.tolerance))
        };
        let mut specs = self.entries.values().map(|entry| &entry.spec);
        if let Some(spec) = specs.find(is_needed).filter(|_| self.nodes[&place].is_serving()) {
            return Err(Cause::NoRoom.because(format_args!(
                "{others} nodes could not give the space {:?} its tolerance. Add one with `pagemesh join` first, or free the space",
                spec.name.as_deref().unwrap_or_default()
            )));
        }
        self.set_offer(place, 0)?;
        self.nodes.entry(place).and_modify(|record| record.is_retiring = true);
        Ok(())
    }

    fn admit(&mut self, release: &str, profile: &[u8]) -> Result<Answer, Refusal> {
        let Some(profile) =
            codec::decode::<NodeProfile>(profile).ok().filter(|_| release == self.settings.release)
        else {
            return Err(Cause::Invalid.because(format_args!(
                "the store runs pagemesh {}, and this is {release}. Install one version on all hosts", self.settings.release
            )));
        };
        let place = profile.place;
        if self.nodes.get(&place).map(|record| record.agent) != profile.succeeds {
            return Err(Cause::NameTaken
                .because(format_args!("another node has just joined as node {place}. Try again")));
        }
        self.admissions += 1;
        self.nodes.insert(place, NodeRecord::new(self.admissions, profile));
        self.on_nodes_changed();
        Ok(Answer::Admitted { place, incarnation: self.admissions })
    }

    pub(super) fn trouble(&self, id: GroupId) -> Option<Refusal> {
        let (entry, title) = (&self.entries[&id], || self.title(id));
        if entry.is_lost() {
            const FAILED: &str = "too many of the nodes that had its copies failed at once";
            let more =
                if entry.spec.class.is_some() { "a higher tolerance" } else { "more copies" };
            let why = match entry.backup {
                Backup::None => format!("{FAILED}. Free it, and give the next {more}"),
                Backup::Saved { .. } => format!(
                    "{FAILED}. Its saved copy is still on disk: `pagemesh down` and then `up` bring that back, and say how old it is"
                ),
                Backup::Missing => "the store came up without a saved copy of it. If a node folder or host that has one was \
                    left out, put that back and run `pagemesh down` and `up`. Otherwise free it".to_owned(),
            };
            return Some(Cause::DataLost.because(format_args!("{} is lost: {why}", title())));
        }
        let away = entry.config.holders().filter(|&holder| {
            self.record_if_running(holder).is_some_and(|record| !record.is_serving())
        });
        let away: std::collections::BTreeSet<_> = away.map(|holder| holder.place).collect();
        let away = Vec::from_iter(away.iter().map(usize::to_string)).join(", ");
        (!self.is_in_reach(entry)).then(|| {
            Cause::Unavailable.because(format_args!(
                "{} needs one of the nodes that are away ({away}). Bring them back, free it, or save the store without them with `pagemesh down --force`",
                title()
            ))
        })
    }

    pub(crate) fn locate(&self, id: GroupId, origin: &Origin, client: u64) -> Option<Location> {
        let (entry, home) = (self.entries.get(&id)?, self.home_of(origin));
        let members = entry.config.members.iter();
        let mut records = Vec::from_iter(members.filter_map(|&at| self.record_if_running(at)));
        // Among copies that are equally near, clients prefer different ones.
        let turn = client.checked_rem(records.len() as u64).and_then(|turn| turn.try_into().ok());
        records.rotate_left(turn.unwrap_or(0));
        let distance = |record: &&NodeRecord| {
            let NodeProfile { group, host, .. } = &record.profile;
            (!record.is_serving(), home != Some(group), *host != origin.host)
        };
        records.sort_by_key(distance);
        let GroupSpec { name, bytes, copies, protocol, .. } = entry.spec.clone();
        Some(Location {
            id,
            name,
            bytes,
            copies,
            protocol,
            epoch: entry.config.epoch,
            members: records
                .iter()
                .filter_map(|record| Some((record.provider, record.process?.address)))
                .collect(),
            nearest: records.partition_point(|record| distance(record) == distance(&records[0])),
            leader: entry.config.members.first().copied().unwrap_or_default(),
            trouble: self.trouble(id),
        })
    }

    /// The manager of the client's group, its standby, and then the other agents.
    pub(crate) fn contacts(&self, origin: &Origin) -> Vec<Contact> {
        let (mut records, home) = (Vec::from_iter(self.nodes.values()), self.home_of(origin));
        records.sort_by_key(|record| {
            (record.availability != Availability::Present, home != Some(&record.profile.group))
        });
        records.into_iter().take(MAX_CONTACTS).map(NodeRecord::contact).collect()
    }
}
