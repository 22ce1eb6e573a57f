//! Questions about the cell's map: who holds a partition, and who should be its master.

use rimlock_partition_map::PartitionMap;
use rimlock_proto::{PartitionId, ServerId};

/// Whether `server` has a replica of `partition`. A replica that is leaving counts too.
pub(crate) fn holds(map: &PartitionMap, server: ServerId, partition: PartitionId) -> bool {
    map.replicas(partition).any(|(id, _)| id == server)
}

/// Returns the partitions that `server` [holds].
pub(crate) fn held_partitions(
    map: &PartitionMap,
    server: ServerId,
) -> impl Iterator<Item = PartitionId> {
    map.partitions().filter(move |&partition| holds(map, server, partition))
}

/// Returns a partition's replicas, in the order in which they should be master.
///
/// The map spreads the first places evenly over the servers. The other places are rotated from one
/// partition to the next, so that the masterships of a dead server pass to several servers.
pub(crate) fn master_preference(map: &PartitionMap, partition: PartitionId) -> Vec<ServerId> {
    let mut order: Vec<_> = map.replicas(partition).map(|(server, _)| server).collect();
    if let [_, rest @ ..] = &mut order[..]
        && !rest.is_empty()
    {
        let rotation = partition.index() / map.servers().count();
        rest.rotate_left(rotation % rest.len());
    }
    order
}

/// Returns the addresses of all servers but `server`, as the value for `--endpoints` in a command
/// that is suggested to the operator. The value is a placeholder if there is no other server.
pub(crate) fn other_endpoints(map: &PartitionMap, server: ServerId) -> String {
    let others = map.servers().filter(|&(id, _)| id != server);
    let mut addresses: Vec<_> = others.map(|(_, address)| address.to_string()).collect();
    addresses.sort();
    if addresses.is_empty() { "ADDR".into() } else { addresses.join(",") }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::CellId;

    use super::*;

    #[test]
    fn a_dead_servers_masterships_pass_to_different_servers() {
        let server = |id| (ServerId(id), format!("s{id}").parse().unwrap());
        let map = PartitionMap::for_new_cell(CellId(1), "", &[1, 2, 3].map(server), 4, 3).unwrap();
        assert_eq!(master_preference(&map, PartitionId(0)), [1, 2, 3].map(ServerId));
        assert_eq!(master_preference(&map, PartitionId(3)), [1, 3, 2].map(ServerId));
    }
}
