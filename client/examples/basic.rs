//! Uses files, a watch and a lock, on a cell that this program starts for itself.
//!
//! Run it with `cargo run -p rimlock-client --example basic`.

use rimlock_client::{Client, Error};
use rimlock_local_cell::LocalCell;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let cell = LocalCell::builder().start().await?;
    let alice = Client::connect(cell.endpoints()).await?;
    let bob = Client::connect(cell.endpoints()).await?;

    alice.put("/config/motd", "hello").await?;
    println!("bob reads {:?}", bob.get("/config/motd").await?.contents);

    let mut watch = bob.watch("/config/motd").await?;
    alice.put("/config/motd", "goodbye").await?;
    let contents = bob.get("/config/motd").await?.contents;
    assert_eq!(contents, "goodbye", "a cache is never stale");
    println!("bob reads {contents:?}, and hears {:?}", watch.next().await?.kind);

    let lock = alice.lock("/jobs/nightly").await?;
    println!("alice holds {}", lock.sequencer());
    assert!(matches!(bob.try_lock("/jobs/nightly").await, Err(Error::Busy(_))));
    lock.release().await?;
    println!("bob holds {}", bob.lock("/jobs/nightly").await?.sequencer());

    alice.close().await;
    bob.close().await;
    cell.stop().await;
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
