//! Elects an owner, which hands out many short locks from its own memory.
//!
//! The cell's locks are for holding for minutes or days. For a lock on each row, elect one server
//! and let it grant those itself. Each grant carries the owner's lock generation, so that a store
//! can refuse everything that an earlier owner granted. Here the "network" is a function call.
//!
//! Run it with `cargo run -p rimlock-client --example fine_grained_locks`.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use rimlock_client::{
    Client,
    recipes::{Election, Leadership},
};
use rimlock_local_cell::LocalCell;

const ELECTION: &str = "/rows/owner";
/// How long a row's lock lasts.
const ROW_LEASE: Duration = Duration::from_millis(500);

/// Orders all the grants of a row, across owners.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Grant {
    owner_generation: u64,
    number: u64,
}

/// The elected server that grants the locks on rows.
struct Owner {
    leadership: Leadership,
    held_until: HashMap<u32, Instant>,
    /// How many locks this owner has granted.
    granted: u64,
}

impl Owner {
    async fn elect(client: &Client, name: &str) -> rimlock_client::Result<Self> {
        let leadership = Election::new(client, ELECTION).win().await?;
        // An owner that resigned may have left grants running.
        tokio::time::sleep(ROW_LEASE).await;
        leadership.publish(name).await?;
        Ok(Self { leadership, held_until: HashMap::new(), granted: 0 })
    }

    fn try_lock(&mut self, row: u32) -> Option<Grant> {
        let now = Instant::now();
        let free = self.held_until.get(&row).is_none_or(|&until| until <= now);
        // The owner never grants more time than its own lock is sure to last.
        if !free || self.leadership.lock().safe_for() < ROW_LEASE {
            return None;
        }
        self.held_until.insert(row, now + ROW_LEASE);
        self.granted += 1;
        let owner_generation = self.leadership.sequencer().generation();
        Some(Grant { owner_generation, number: self.granted })
    }
}

/// Remembers the newest grant that has written each row.
#[derive(Default)]
struct Table(HashMap<u32, Grant>);

impl Table {
    /// Returns whether the write is accepted, which it is unless a newer grant has written the row.
    fn write(&mut self, row: u32, grant: Grant) -> bool {
        let newest = self.0.entry(row).or_insert(grant);
        *newest = grant.max(*newest);
        *newest == grant
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cell = LocalCell::builder().start().await?;
    let client = Client::connect(cell.endpoints()).await?;
    let mut table = Table::default();

    let mut first = Owner::elect(&client, "first").await?;
    let grants: Vec<_> = (0..10_000).filter_map(|row| first.try_lock(row)).collect();
    println!("the first owner granted {} row locks with no call to the cell", grants.len());
    assert!(table.write(7, grants[7]));
    first.leadership.resign().await?;

    let mut second = Owner::elect(&client, "second").await?;
    let leader = Election::new(&client, ELECTION).leader().await?.ok_or("there is no owner")?;
    println!("workers now find the owner {:?}", leader.value);
    let grant = second.try_lock(7).ok_or("row 7 is not free")?;
    assert!(table.write(7, grant) && !table.write(7, grants[7]));
    println!("row 7 took a write under {grant:?}, and then refused {:?}", grants[7]);

    client.close().await;
    cell.stop().await;
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
