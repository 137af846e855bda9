//! Decides which host runs which node. A node must run where its folder is, and a scheduler gives
//! hosts in any order.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pagemesh_pfs::FolderId;

use super::disk_calls::FolderFacts;

/// The place of each `wanted` folder, one to a place, and of each further folder that an earlier
/// layout has left. `seen` has the folders that each place can reach. Fails with a folder that is
/// needed, and the place that has it but no room for its node.
pub fn assign(
    seen: &[&[FolderFacts]],
    wanted: &[FolderId],
) -> Result<BTreeMap<FolderId, usize>, (FolderId, usize)> {
    let all = || seen.iter().flat_map(|folders| folders.iter());
    let worth = |folder: &FolderFacts| folder.summary.as_ref().map(|summary| summary.commit);
    let newest = all().map(worth).max().flatten();

    let mut best: BTreeMap<FolderId, (_, Vec<usize>)> = BTreeMap::new();
    for (place, folders) in seen.iter().enumerate() {
        for folder in *folders {
            let (known, places) = best.entry(folder.id).or_default();
            if worth(folder) > *known {
                (*known, *places) = (worth(folder), Vec::new());
            }
            places.extend((worth(folder) == *known).then_some(place));
        }
    }
    let further = best.iter().filter(|(id, _)| !wanted.contains(id));
    let mut places: BTreeMap<_, _> = further.map(|(&id, (_, places))| (id, places[0])).collect();
    let mut wanting: Vec<_> =
        (0..wanted.len()).filter_map(|node| Some((node, best.get(&wanted[node])?))).collect();
    wanting.sort_by_key(|(_, (worth, _))| Reverse(*worth));

    let mut nodes_at = vec![None; seen.len()];
    for (node, (worth, candidates)) in wanting {
        let candidates_of = |node: usize| &best[&wanted[node]].1;
        let is_assigned =
            make_room(node, &candidates_of, &mut nodes_at, &mut vec![false; seen.len()]);
        // An older folder can be rebuilt from the others.
        if !is_assigned && worth.is_some() && *worth == newest {
            return Err((wanted[node], candidates[0]));
        }
    }
    let assigned = nodes_at.iter().enumerate();
    places.extend(assigned.filter_map(|(place, node)| Some((wanted[(*node)?], place))));
    let unassigned: Vec<_> = wanted.iter().copied().filter(|id| !places.contains_key(id)).collect();
    places.extend(
        unassigned.into_iter().zip((0..seen.len()).filter(|&place| nodes_at[place].is_none())),
    );
    Ok(places)
}

/// One augmenting path of a bipartite matching. A node prefers the place of its own number.
fn make_room<'a>(
    node: usize,
    candidates: &impl Fn(usize) -> &'a Vec<usize>,
    nodes_at: &mut [Option<usize>],
    is_tried: &mut [bool],
) -> bool {
    let mut places = candidates(node).clone();
    places.sort_by_key(|&place| (nodes_at[place].is_some(), place != node));
    let found = places.into_iter().find(|&place| {
        !std::mem::replace(&mut is_tried[place], true)
            && nodes_at[place].is_none_or(|other| make_room(other, candidates, nodes_at, is_tried))
    });
    found.inspect(|&place| nodes_at[place] = Some(node)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each place's folders, as their nodes and commits.
    fn places(seen: &[&[(usize, u64)]]) -> Result<Vec<usize>, (FolderId, usize)> {
        let facts = |&(node, commit): &(usize, u64)| FolderFacts {
            id: FolderId(node),
            summary: Some(pagemesh_pfs::FolderSummary { commit, ..Default::default() }),
        };
        let seen: Vec<Vec<_>> =
            seen.iter().map(|folders| folders.iter().map(facts).collect()).collect();
        let seen: Vec<_> = seen.iter().map(Vec::as_slice).collect();
        let wanted: Vec<_> = (0..seen.len()).map(FolderId).collect();
        Ok(assign(&seen, &wanted)?.into_values().collect())
    }

    #[test]
    fn nodes_follow_their_freshest_folders() {
        let shared = &[(0, 5), (1, 5), (2, 5)][..];
        assert_eq!(places(&[&[], &[], &[]]), Ok(vec![0, 1, 2]));
        assert_eq!(places(&[shared; 3]), Ok(vec![0, 1, 2]));
        assert_eq!(places(&[shared; 2]), Ok(vec![0, 1, 0]));
        assert_eq!(places(&[&[(2, 5)], &[], &[(0, 5)]]), Ok(vec![2, 1, 0]));
        assert_eq!(places(&[&[(0, 3), (1, 5)], &[(0, 5), (1, 2)]]), Ok(vec![1, 0]));
        assert_eq!(places(&[&[(0, 5), (1, 5)], &[(0, 5)]]), Ok(vec![1, 0]));
        assert_eq!(places(&[&[(0, 3), (1, 5)], &[]]), Ok(vec![1, 0]));
        assert_eq!(places(&[&[(0, 5), (1, 5)], &[]]), Err((FolderId(1), 0)));
    }
}
