//! Making tuple spaces, by the paper's load-balancing scheme: on n nodes, δn classes whose write
//! groups have 1/δ members each.

use pagemesh_blockstore_client::{
    Cause, GroupId, MAX_COPIES, MAX_TUPLE_BYTES, Protocol, Refusal, SpaceLocation, SpaceRequest,
    check_name,
};

use super::placement::size;
use super::{NodeRecord, StoreMetadata};
use crate::spec::{ClassSpec, GroupSpec};

/// The default size of a class, unless that is more than a quarter of what a node has free.
const USUAL_CLASS_BYTES: usize = 256 << 20;
const MIN_CLASS_BYTES: usize = 2 * MAX_TUPLE_BYTES;

/// How many nodes a store needs for a majority of its agents to outlast so many crashes.
pub(super) fn nodes_to_tolerate(crashes: usize) -> usize {
    crashes.saturating_mul(2).saturating_add(1)
}

impl StoreMetadata {
    pub(super) fn describe_space(&self, name: &str) -> Option<SpaceLocation> {
        let first = *self.spaces.get(name)?;
        let GroupSpec { copies, bytes, class, .. } = self.entries[&first].spec;
        let class = class.expect("a space is made of classes");
        Some(SpaceLocation {
            classes: class.siblings(first),
            tolerance: class.tolerance,
            copies,
            bytes: bytes * class.count,
        })
    }

    pub(super) fn find_space(&self, name: &str) -> Result<SpaceLocation, Refusal> {
        self.describe_space(name).ok_or_else(|| {
            Cause::NotFound.because(format_args!(
                "the store has no space {name:?}. `pagemesh tuple ls` lists those that it has"
            ))
        })
    }

    /// Finds or makes a space. Returns `None` if the only obstacle is a node that is being
    /// restarted.
    pub(super) fn open_space(
        &mut self,
        id: GroupId,
        name: String,
        request: &SpaceRequest,
    ) -> Result<Option<SpaceLocation>, Refusal> {
        check_name(&name)?;
        if !self.spaces.contains_key(&name) && !self.make_space(id, &name, request)? {
            return Ok(None);
        }
        let space = self.describe_space(&name).expect("it is there now");
        let differs = |wanted: Option<usize>, has| wanted.is_some_and(|wanted| wanted != has);
        let class_bytes =
            request.bytes.map(|bytes| bytes / space.classes.len() * space.classes.len());
        if differs(request.tolerance, space.tolerance)
            || differs(request.copies, space.copies)
            || differs(class_bytes, space.bytes)
        {
            return Err(Cause::NameTaken.because(format_args!(
                "the space {name:?} exists, with a tolerance of {}, δ = 1/{} and {}. Ask for those or for nothing, or free it",
                space.tolerance, space.copies, size(space.bytes)
            )));
        }
        Ok(Some(space))
    }

    fn make_space(
        &mut self,
        first: GroupId,
        name: &str,
        request: &SpaceRequest,
    ) -> Result<bool, Refusal> {
        let nodes = self.present().count();
        let usual = usize::from(nodes >= nodes_to_tolerate(1) && request.copies != Some(1));
        let tolerance = request.tolerance.unwrap_or(usual);
        if nodes < nodes_to_tolerate(tolerance) {
            return Err(Cause::NoRoom.because(format_args!(
                "to tolerate {tolerance} crashes at once, a space needs {} nodes, so that most are left to agree on the members, and the \
                 store has {nodes} in service. Tolerate fewer, or add nodes with `pagemesh join`",
                nodes_to_tolerate(tolerance)
            )));
        }
        let copies = request.copies.unwrap_or((tolerance + 1).max(nodes.min(2)));
        if copies <= tolerance || copies > nodes.min(MAX_COPIES) {
            return Err(Cause::Invalid.because(format_args!(
                "a write group has 1/δ = {copies} members, and needs more than the tolerance of {tolerance}, and no more than {}. Choose another δ",
                nodes.min(MAX_COPIES)
            )));
        }
        if self.present().any(|record| record.process.is_none()) {
            return Ok(false);
        }
        let count = nodes.div_ceil(copies);
        let mut free: Vec<_> = self.present().map(NodeRecord::free).collect();
        free.sort();
        let usual = (free[nodes - copies] / 4).clamp(MIN_CLASS_BYTES, USUAL_CLASS_BYTES);
        let bytes = request.bytes.map_or(usual, |bytes| bytes / count);
        if bytes < MIN_CLASS_BYTES {
            return Err(Cause::Invalid.because(format_args!(
                "a space of {count} classes needs at least {}",
                size(count * MIN_CLASS_BYTES)
            )));
        }
        let ids = ClassSpec { index: 0, count, tolerance }.siblings(first);
        self.check_new(&ids)?;
        for (index, &id) in ids.iter().enumerate() {
            let class = Some(ClassSpec { index, count, tolerance });
            let spec = GroupSpec {
                name: Some(name.to_owned()),
                bytes,
                copies,
                protocol: Protocol::WriteAll,
                is_spread: true,
                is_hashed: false,
                home: None,
                class,
            };
            let members = self.place(id, &spec, &[], &[], copies);
            if members.len() < copies {
                ids[..index].iter().for_each(|&id| self.remove(id));
                let reason = self.no_room(&spec);
                return Err(Cause::NoRoom.because(format_args!(
                    "the space would have {count} classes, and for each {reason}"
                )));
            }
            self.insert(id, spec);
            self.set_first_members(id, members);
        }
        Ok(true)
    }
}
