//! Plans where the replicas go when the cell's servers change. Each plan is a new map.
//!
//! A plan never drops a replica. It puts the new holders in a partition's `replicas`, and the
//! holders that are no longer wanted in its `leaving`. [`finish_moves`] drops those later, once the
//! partition's master has changed its voters. The first of a partition's `replicas` is its
//! preferred master. Servers and partitions are named by bare numbers here, as they are in the map.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rimlock_proto::{
    Code, Failure, Level,
    v1::{CellMap, Server},
};

/// A map keeps this many addresses of former members.
const MAX_FORMER_ADDRESSES: usize = 16;
/// A replica or a mastership moves only to a server that has at least this many fewer. With a
/// smaller difference, the move would just swap the two servers' counts.
const MIN_IMBALANCE: usize = 2;

/// What an operator asks for. If both parts are set, the added server takes the removed one's
/// place.
pub(crate) struct Change {
    /// The address, as the map has it, of the server to remove.
    pub remove: Option<String>,
    /// The server to add, which has just answered.
    pub add: Option<Server>,
}

/// What the servers have said in one round of pings.
#[derive(Default)]
pub(super) struct Survey {
    /// The servers that answered.
    pub live: BTreeSet<u64>,
    /// The highest feature level that each live server has.
    pub levels: BTreeMap<u64, Level>,
    /// The partitions that have a master. Each comes with the version of the last map under which
    /// that master found the partition's move complete.
    pub led: BTreeMap<u32, u64>,
}

/// Returns the map with `change` in it. Repeating a change returns the map as it is.
pub(super) fn change(old: &CellMap, change: &Change, survey: &Survey) -> Result<CellMap, Failure> {
    let mut map = old.clone();
    let mut live = survey.live.clone();
    let added = change.add.as_ref().map(|server| server.id);
    let removed = match &change.remove {
        Some(address) => find_member(old, address)?,
        None => None,
    };
    if let Some(server) = &change.add {
        add_server(&mut map, server, removed)?;
        live.insert(server.id);
    }
    // A server that replaces itself only changes its address.
    let removed = removed.filter(|&removed| Some(removed) != added);
    map.leaving.extend(removed);
    let members = Vec::from_iter(staying(&map).map(|server| server.id));
    if members.iter().copied().eq(staying(old).map(|server| server.id)) {
        return Ok(map);
    }
    let live_members = Vec::from_iter(members.iter().copied().filter(|id| live.contains(id)));
    if let Some(removed) = removed {
        move_replicas_off(&mut map, removed, added, &live_members)?;
    }
    spread_replicas(&mut map, &members, &live_members);
    spread_masterships(&mut map, &members, &live_members);
    begin_moves(&mut map, old, &live, survey)?;
    Ok(drop_emptied_servers(map))
}

/// Marks as leaving the replicas that `old` has and `map` does not. Fails if a partition that would
/// have to move has no master, or would lack a majority of `live` servers before or after.
fn begin_moves(
    map: &mut CellMap,
    old: &CellMap,
    live: &BTreeSet<u64>,
    survey: &Survey,
) -> Result<(), Failure> {
    let has_quorum =
        |ids: &[u64]| ids.iter().filter(|id| live.contains(id)).count() > ids.len() / 2;
    for (number, (new, old)) in (0..).zip(map.partitions.iter_mut().zip(&old.partitions)) {
        if new.replicas.iter().all(|id| old.replicas.contains(id)) {
            continue;
        }
        if !survey.led.contains_key(&number) {
            return Err(Failure::unavailable(format!("partition {number} has no master")));
        }
        // During an earlier move, `old.replicas` may not be the voters yet, and so need no quorum.
        if !has_quorum(&new.replicas) || (old.leaving.is_empty() && !has_quorum(&old.replicas)) {
            return Err(Failure::unavailable(format!("partition {number} would lack a quorum")));
        }
        let holders = old.replicas.iter().chain(&old.leaving).copied();
        new.leaving = holders.filter(|id| !new.replicas.contains(id)).collect();
    }
    Ok(())
}

/// Returns the map without the leaving replicas of each partition whose master has found its move
/// complete under this very map, and without the leaving servers that then hold nothing.
pub(super) fn finish_moves(old: &CellMap, survey: &Survey) -> CellMap {
    let mut map = old.clone();
    for (number, placement) in (0..).zip(&mut map.partitions) {
        if survey.led.get(&number) == Some(&old.version) {
            placement.leaving.clear();
        }
    }
    drop_emptied_servers(map)
}

/// Returns the servers that are not on their way out of the cell.
fn staying(map: &CellMap) -> impl Iterator<Item = &Server> {
    map.servers.iter().filter(|server| !map.leaving.contains(&server.id))
}

/// Returns the id of the member at `address`, or `None` if that server is on its way out or has
/// lately gone. An address that the cell does not know is refused.
fn find_member(map: &CellMap, address: &String) -> Result<Option<u64>, Failure> {
    let member = staying(map).find(|server| server.address == *address);
    let mut known = map.servers.iter().map(|server| &server.address).chain(&map.former);
    if !known.any(|known| known == address) {
        return Err(Failure::new(
            Code::NotFound,
            format!("{address} is not a server of this cell"),
        ));
    }
    Ok(member.map(|server| server.id))
}

/// Makes `server` a member, as yet without giving it replicas. `removed` is the member that the
/// same change removes, whose address `server` may therefore take.
fn add_server(map: &mut CellMap, server: &Server, removed: Option<u64>) -> Result<(), Failure> {
    let Server { id, address } = server;
    let is_in_the_way =
        |other: &Server| other.address == *address && other.id != *id && Some(other.id) != removed;
    if staying(map).any(is_in_the_way) {
        return Err(Failure::new(
            Code::Exists,
            format!(
                "the cell has another server at {address}. If that one was wiped, run \
                 `rimlock member replace {address} {address}`"
            ),
        ));
    }
    map.leaving.retain(|leaving| leaving != id);
    match map.servers.iter_mut().find(|known| known.id == *id) {
        None => map.servers.push(server.clone()),
        Some(known) if known.address == *address => {}
        Some(known) if removed == Some(*id) => {
            let former = std::mem::replace(&mut known.address, address.clone());
            remember_address(&mut map.former, former);
        }
        Some(Server { address: known, .. }) => {
            let why = format!(
                "{address} is the member that the cell knows as {known}. If it has moved, run \
                 `rimlock member replace {known} {address}`"
            );
            return Err(Failure::new(Code::Exists, why));
        }
    }
    Ok(())
}

fn replica_count(map: &CellMap, server: u64) -> usize {
    map.partitions.iter().filter(|placement| placement.replicas.contains(&server)).count()
}

/// Gives each replica of `removed` to the `added` server, or failing that to the live member that
/// has the fewest replicas.
fn move_replicas_off(
    map: &mut CellMap,
    removed: u64,
    added: Option<u64>,
    live_members: &[u64],
) -> Result<(), Failure> {
    for number in 0..map.partitions.len() {
        let replicas = &map.partitions[number].replicas;
        let Some(place) = replicas.iter().position(|&id| id == removed) else { continue };
        let wanted = replicas.len();
        let left = staying(map).count();
        if left < wanted {
            let why = format!(
                "each partition has {wanted} replicas, and only {left} servers would be left: add \
                 one first, or use `rimlock member replace`"
            );
            return Err(Failure::new(Code::NotEmpty, why));
        }
        let candidates = live_members.iter().copied().filter(|id| !replicas.contains(id));
        let best = candidates.min_by_key(|&id| (Some(id) != added, replica_count(map, id)));
        let Some(best) = best else {
            let why = format!("no live server can take its replica of partition {number}");
            return Err(Failure::unavailable(why));
        };
        map.partitions[number].replicas[place] = best;
    }
    Ok(())
}

/// Moves replicas from the fullest member to the emptiest live member, until the counts are even.
fn spread_replicas(map: &mut CellMap, members: &[u64], live_members: &[u64]) {
    while let Some(&from) = members.iter().max_by_key(|&&id| replica_count(map, id))
        && let Some(&to) = live_members.iter().min_by_key(|&&id| replica_count(map, id))
        && replica_count(map, from) >= replica_count(map, to) + MIN_IMBALANCE
    {
        let lacking =
            map.partitions.iter_mut().filter(|placement| !placement.replicas.contains(&to));
        let movable = lacking.flat_map(|placement| &mut placement.replicas).find(|id| **id == from);
        *movable.expect("the server in more partitions is in one that lacks the other") = to;
    }
}

/// Reorders the partitions' replicas until the preferred masterships are as even as they can be.
fn spread_masterships(map: &mut CellMap, members: &[u64], live_members: &[u64]) {
    while let Some(promotions) =
        members.iter().find_map(|&from| find_promotions(map, from, live_members))
    {
        for Promotion { partition, place } in promotions {
            map.partitions[partition].replicas.swap(0, place);
        }
    }
}

/// Makes the replica at `place` in a partition's list that partition's preferred master.
#[derive(Clone, Copy)]
struct Promotion {
    partition: usize,
    place: usize,
}

/// Finds the promotions that pass one preferred mastership from `from` to a live member with fewer.
///
/// The two servers may share no partition. So the search goes breadth first along chains of servers
/// that do, in which each server in the middle gains one mastership and loses another.
fn find_promotions(map: &CellMap, from: u64, live_members: &[u64]) -> Option<Vec<Promotion>> {
    let masterships =
        |id| map.partitions.iter().filter(|placement| placement.replicas[0] == id).count();
    let mut queue = VecDeque::from([(from, Vec::new())]);
    let mut seen = BTreeSet::from([from]);
    while let Some((server, chain)) = queue.pop_front() {
        if masterships(server) + MIN_IMBALANCE <= masterships(from) {
            return Some(chain);
        }
        for (partition, placement) in map.partitions.iter().enumerate() {
            if placement.replicas[0] != server {
                continue;
            }
            for (place, &id) in placement.replicas.iter().enumerate() {
                if live_members.contains(&id) && seen.insert(id) {
                    let mut longer = chain.clone();
                    longer.push(Promotion { partition, place });
                    queue.push_back((id, longer));
                }
            }
        }
    }
    None
}

/// Drops the leaving servers that no longer hold any replica.
fn drop_emptied_servers(mut map: CellMap) -> CellMap {
    let CellMap { servers, partitions, leaving, former, .. } = &mut map;
    let holds_any = |id: &u64| partitions.iter().any(|placement| placement.leaving.contains(id));
    let gone: Vec<_> = leaving.extract_if(.., |id| !holds_any(id)).collect();
    for server in servers.extract_if(.., |server| gone.contains(&server.id)) {
        remember_address(former, server.address);
    }
    map
}

/// Records a former member's `address`, so that the command which removed it can be repeated.
fn remember_address(former: &mut Vec<String>, address: String) {
    former.retain(|known| *known != address);
    former.insert(0, address);
    former.truncate(MAX_FORMER_ADDRESSES);
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use rimlock_partition_map::PartitionMap;
    use rimlock_proto::{CellId, ServerId};

    use super::*;

    fn at(id: u64) -> String {
        format!("s{id}:7400")
    }

    fn first(servers: u64, partitions: u32, replicas: usize) -> CellMap {
        let servers =
            Vec::from_iter((1..=servers).map(|id| (ServerId(id), at(id).parse().unwrap())));
        PartitionMap::for_new_cell(CellId(1), "test", &servers, partitions, replicas)
            .unwrap()
            .wire()
            .clone()
    }

    /// Returns a survey in which every server is live, and every move is complete under `map`.
    fn all_well(map: &CellMap) -> Survey {
        let led = (0..map.partitions.len() as u32).map(|number| (number, map.version));
        Survey {
            live: map.servers.iter().map(|server| server.id).collect(),
            led: led.collect(),
            ..Survey::default()
        }
    }

    fn ask(remove: Option<u64>, add: Option<u64>) -> Change {
        Change { remove: remove.map(at), add: add.map(|id| Server { id, address: at(id) }) }
    }

    #[test]
    fn any_run_of_changes_keeps_the_replica_count_and_spreads_the_load() {
        for seed in 0..40 {
            let mut rng = StdRng::seed_from_u64(seed);
            let partitions = rng.random_range(1..=16);
            let replicas = rng.random_range(1..=3);
            let mut map = first(3, partitions, replicas);
            for newcomer in 4..16 {
                let members = Vec::from_iter(staying(&map).map(|server| server.id));
                let removed = Some(members[rng.random_range(0..members.len())]);
                let asked = match rng.random_range(0..3) {
                    0 if members.len() > replicas => ask(removed, None),
                    1 => ask(removed, Some(newcomer)),
                    _ => ask(None, Some(newcomer)),
                };
                let next = change(&map, &asked, &all_well(&map)).unwrap();
                assert_eq!(change(&next, &asked, &all_well(&next)).unwrap(), next, "seed {seed}");
                for (old, new) in map.partitions.iter().zip(&next.partitions) {
                    let holders = BTreeSet::from_iter(new.replicas.iter().chain(&new.leaving));
                    assert_eq!(holders.len(), replicas + new.leaving.len(), "seed {seed}");
                    assert!(old.replicas.iter().chain(&old.leaving).all(|id| holders.contains(id)));
                    assert!(holders.iter().all(|&&id| next.servers.iter().any(|s| s.id == id)));
                    assert!(new.replicas.iter().all(|id| !next.leaving.contains(id)));
                }
                let loads =
                    Vec::from_iter(staying(&next).map(|server| replica_count(&next, server.id)));
                assert!(
                    loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1,
                    "seed {seed}"
                );
                map = if rng.random() { finish_moves(&next, &all_well(&next)) } else { next };
            }
            assert!(finish_moves(&map, &all_well(&map)).leaving.is_empty());
        }
    }

    #[test]
    fn added_servers_get_their_share_of_masterships() {
        let mut map = first(3, 12, 3);
        for id in 4..=6 {
            map = change(&map, &ask(None, Some(id)), &all_well(&map)).unwrap();
        }
        for id in 1..=6 {
            assert_eq!(map.partitions.iter().filter(|p| p.replicas[0] == id).count(), 2);
        }
    }

    #[test]
    fn a_move_ends_only_on_a_report_about_the_present_map() {
        let map = first(3, 1, 3);
        let stale = all_well(&map);
        let moving =
            CellMap { version: 2, ..change(&map, &ask(Some(3), Some(4)), &stale).unwrap() };
        assert_eq!(finish_moves(&moving, &stale), moving);
        assert_eq!(finish_moves(&moving, &all_well(&moving)).former, [at(3)]);
    }

    #[test]
    fn a_change_that_would_do_harm_is_refused() {
        let refusal =
            |map: &CellMap, asked, survey| change(map, &asked, &survey).unwrap_err().message;
        let three = first(3, 2, 3);
        let four = first(4, 1, 3);
        assert!(refusal(&three, ask(Some(1), None), all_well(&three)).contains("only 2 servers"));
        assert!(refusal(&three, ask(Some(9), None), all_well(&three)).contains("not a server"));
        let wiped = Change { remove: None, add: Some(Server { id: 9, address: at(1) }) };
        assert!(
            refusal(&three, wiped, all_well(&three)).contains("member replace s1:7400 s1:7400")
        );
        let masterless = Survey { led: [(0, 0)].into(), ..all_well(&three) };
        assert!(refusal(&three, ask(Some(1), Some(4)), masterless).contains("1 has no master"));
        let one_live = Survey { live: [1].into(), ..all_well(&three) };
        assert!(refusal(&three, ask(Some(1), Some(4)), one_live).contains("lack a quorum"));
        let no_spare = Survey { live: [1, 2, 3].into(), ..all_well(&four) };
        assert!(refusal(&four, ask(Some(1), None), no_spare).contains("no live server"));
    }
}
