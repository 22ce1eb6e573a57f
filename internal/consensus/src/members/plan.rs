//! Where the replicas go when the servers change.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rimlock_proto::{
    Code, Failure, Level,
    v1::{CellMap, Server},
};

/// How many former addresses a map keeps.
const FORMER: usize = 16;

/// What an operator asks for. With both parts, the newcomer takes the other's place.
pub(crate) struct Change {
    /// An address in the map.
    pub remove: Option<String>,
    /// A server that has just answered.
    pub add: Option<Server>,
}

/// What the servers have just said.
#[derive(Default)]
pub(super) struct Survey {
    pub live: BTreeSet<u64>,
    /// The highest feature level that each live server has.
    pub levels: BTreeMap<u64, Level>,
    /// The partitions that have a master, with the map under which it last found its move complete.
    pub led: BTreeMap<u32, u64>,
}

/// The map with `change` in it. One that is in it already changes nothing.
pub(super) fn change(old: &CellMap, change: &Change, survey: &Survey) -> Result<CellMap, Failure> {
    let (mut map, mut live) = (old.clone(), survey.live.clone());
    let heir = change.add.as_ref().map(|server| server.id);
    let leaver = match &change.remove {
        Some(address) => find_leaver(old, address)?,
        None => None,
    };
    if let Some(server) = &change.add {
        admit(&mut map, server, leaver)?;
        live.insert(server.id);
    }
    let leaver = leaver.filter(|&leaver| Some(leaver) != heir);
    map.leaving.extend(leaver);
    let members = Vec::from_iter(staying(&map).map(|server| server.id));
    if members.iter().copied().eq(staying(old).map(|server| server.id)) {
        return Ok(map);
    }
    let takers = Vec::from_iter(members.iter().copied().filter(|id| live.contains(id)));
    if let Some(leaver) = leaver {
        vacate(&mut map, leaver, heir, &takers)?;
    }
    spread_replicas(&mut map, &members, &takers);
    while members.iter().any(|&from| shift_mastership(&mut map, from, &takers)) {}

    for (number, (new, old)) in (0..).zip(map.partitions.iter_mut().zip(&old.partitions)) {
        let is_quorate =
            |ids: &[u64]| ids.iter().filter(|id| live.contains(id)).count() > ids.len() / 2;
        if new.replicas.iter().all(|id| old.replicas.contains(id)) {
            continue;
        } else if !survey.led.contains_key(&number) {
            return Err(Failure::unavailable(format!("partition {number} has no master")));
        } else if !is_quorate(&new.replicas) || old.leaving.is_empty() && !is_quorate(&old.replicas)
        {
            return Err(Failure::unavailable(format!("partition {number} would lack a quorum")));
        }
        let holders = old.replicas.iter().chain(&old.leaving).copied();
        new.leaving = holders.filter(|id| !new.replicas.contains(id)).collect();
    }
    Ok(dismiss(map))
}

/// The map without the replicas, and then the servers, that are no longer needed.
pub(super) fn settle(old: &CellMap, survey: &Survey) -> CellMap {
    let mut map = old.clone();
    for (number, placement) in (0..).zip(&mut map.partitions) {
        if survey.led.get(&number) == Some(&old.version) {
            placement.leaving.clear();
        }
    }
    dismiss(map)
}

fn staying(map: &CellMap) -> impl Iterator<Item = &Server> {
    map.servers.iter().filter(|server| !map.leaving.contains(&server.id))
}

/// `None` if the server at `address` is on its way out, or has gone.
fn find_leaver(map: &CellMap, address: &String) -> Result<Option<u64>, Failure> {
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

fn admit(map: &mut CellMap, server: &Server, leaver: Option<u64>) -> Result<(), Failure> {
    let Server { id, address } = server;
    let in_the_way = |other: &Server| {
        other.address == *address && ![Some(*id), leaver].contains(&Some(other.id))
    };
    if staying(map).any(in_the_way) {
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
        Some(known) if leaver == Some(*id) => {
            let former = std::mem::replace(&mut known.address, address.clone());
            remember(&mut map.former, former);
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

fn load(map: &CellMap, server: u64) -> usize {
    map.partitions.iter().filter(|placement| placement.replicas.contains(&server)).count()
}

fn vacate(
    map: &mut CellMap,
    leaver: u64,
    heir: Option<u64>,
    takers: &[u64],
) -> Result<(), Failure> {
    for number in 0..map.partitions.len() {
        let replicas = &map.partitions[number].replicas;
        let Some(place) = replicas.iter().position(|&id| id == leaver) else { continue };
        let (wanted, left) = (replicas.len(), staying(map).count());
        if left < wanted {
            let why = format!(
                "each partition has {wanted} replicas, and only {left} servers would be left: add \
                 one first, or use `rimlock member replace`"
            );
            return Err(Failure::new(Code::NotEmpty, why));
        }
        let free = takers.iter().copied().filter(|id| !replicas.contains(id));
        let taker = free.min_by_key(|&id| (Some(id) != heir, load(map, id)));
        let none = || {
            Failure::unavailable(format!(
                "no live server can take its replica of partition {number}"
            ))
        };
        map.partitions[number].replicas[place] = taker.ok_or_else(none)?;
    }
    Ok(())
}

/// Moves replicas until no taker has two fewer than another server.
fn spread_replicas(map: &mut CellMap, members: &[u64], takers: &[u64]) {
    while let Some(&from) = members.iter().max_by_key(|&&id| load(map, id))
        && let Some(&to) = takers.iter().min_by_key(|&&id| load(map, id))
        && load(map, from) >= load(map, to) + 2
    {
        let movable = map.partitions.iter_mut().filter(|p| !p.replicas.contains(&to));
        movable
            .flat_map(|p| &mut p.replicas)
            .filter(|id| **id == from)
            .take(1)
            .for_each(|id| *id = to);
    }
}

/// Passes a first place from `from` to a taker with two fewer, along a chain of servers that share
/// partitions. Says whether there was one.
fn shift_mastership(map: &mut CellMap, from: u64, takers: &[u64]) -> bool {
    let firsts = |id| map.partitions.iter().filter(|p| p.replicas[0] == id).count();
    let mut queue = VecDeque::from([(from, Vec::<(usize, usize)>::new())]);
    let mut seen = BTreeSet::from([from]);
    while let Some((server, chain)) = queue.pop_front() {
        if firsts(server) + 2 <= firsts(from) {
            chain
                .into_iter()
                .for_each(|(number, place)| map.partitions[number].replicas.swap(0, place));
            return true;
        }
        for (number, placement) in map.partitions.iter().enumerate() {
            for (place, &id) in placement.replicas.iter().enumerate() {
                if placement.replicas[0] == server && takers.contains(&id) && seen.insert(id) {
                    queue.push_back((id, [&chain[..], &[(number, place)]].concat()));
                }
            }
        }
    }
    false
}

/// Drops the leaving servers that hold nothing.
fn dismiss(mut map: CellMap) -> CellMap {
    let CellMap { servers, partitions, leaving, former, .. } = &mut map;
    let gone: Vec<_> =
        leaving.extract_if(.., |id| !partitions.iter().any(|p| p.leaving.contains(id))).collect();
    for server in servers.extract_if(.., |server| gone.contains(&server.id)) {
        remember(former, server.address);
    }
    map
}

fn remember(former: &mut Vec<String>, address: String) {
    former.retain(|known| *known != address);
    former.insert(0, address);
    former.truncate(FORMER);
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
        PartitionMap::first(CellId(1), "test", &servers, partitions, replicas)
            .unwrap()
            .wire()
            .clone()
    }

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
            let (partitions, replicas) = (rng.random_range(1..=16), rng.random_range(1..=3));
            let mut map = first(3, partitions, replicas);
            for newcomer in 4..16 {
                let members = Vec::from_iter(staying(&map).map(|server| server.id));
                let leaver = Some(members[rng.random_range(0..members.len())]);
                let asked = match rng.random_range(0..3) {
                    0 if members.len() > replicas => ask(leaver, None),
                    1 => ask(leaver, Some(newcomer)),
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
                let loads = Vec::from_iter(staying(&next).map(|server| load(&next, server.id)));
                assert!(
                    loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1,
                    "seed {seed}"
                );
                map = if rng.random() { settle(&next, &all_well(&next)) } else { next };
            }
            assert!(settle(&map, &all_well(&map)).leaving.is_empty());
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
    fn a_move_ends_only_on_word_about_the_present_map() {
        let map = first(3, 1, 3);
        let stale = all_well(&map);
        let moving =
            CellMap { version: 2, ..change(&map, &ask(Some(3), Some(4)), &stale).unwrap() };
        assert_eq!(settle(&moving, &stale), moving);
        assert_eq!(settle(&moving, &all_well(&moving)).former, [at(3)]);
    }

    #[test]
    fn a_change_that_would_do_harm_is_refused() {
        let refusal =
            |map: &CellMap, asked, survey| change(map, &asked, &survey).unwrap_err().message;
        let (three, four) = (first(3, 2, 3), first(4, 1, 3));
        assert!(refusal(&three, ask(Some(1), None), all_well(&three)).contains("only 2 servers"));
        assert!(refusal(&three, ask(Some(9), None), all_well(&three)).contains("not a server"));
        let wiped = Change { remove: None, add: Some(Server { id: 9, address: at(1) }) };
        assert!(
            refusal(&three, wiped, all_well(&three)).contains("member replace s1:7400 s1:7400")
        );
        let headless = Survey { led: [(0, 0)].into(), ..all_well(&three) };
        assert!(refusal(&three, ask(Some(1), Some(4)), headless).contains("1 has no master"));
        let lonely = Survey { live: [1].into(), ..all_well(&three) };
        assert!(refusal(&three, ask(Some(1), Some(4)), lonely).contains("lack a quorum"));
        let no_spare = Survey { live: [1, 2, 3].into(), ..all_well(&four) };
        assert!(refusal(&four, ask(Some(1), None), no_spare).contains("no live server"));
    }
}
