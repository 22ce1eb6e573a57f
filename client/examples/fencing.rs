//! A primary is paused past its lease, another is elected, and the first wakes up and writes.
//! The write is refused for its stale sequencer, both by the cell and by a store that knows nothing
//! of the cell.
//!
//! Run it with `cargo run -p rimlock-client --example fencing`.

use std::{
    error::Error,
    sync::{Arc, Mutex},
    time::Duration,
};

use rimlock_client::{
    Client, LockOptions, PutOptions, Sequencer, Status,
    recipes::{Election, Fence},
};
use rimlock_local_cell::LocalCell;
use tokio::sync::oneshot;

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const ELECTION: &str = "/db/primary";

/// What the primary protects, such as a disk server.
struct Store {
    fence: Fence,
    value: &'static str,
}

/// Writes `value`, unless a later primary has written. One mutex covers the check and the write.
fn write(
    store: &Mutex<Store>,
    sequencer: &Sequencer,
    value: &'static str,
) -> rimlock_client::Result<()> {
    let mut store = store.lock().expect("no writer panics");
    store.fence.admit(sequencer)?;
    store.value = value;
    Ok(())
}

#[tokio::main]
async fn main() -> Result {
    let cell = LocalCell::builder().lease(Duration::from_secs(2)).start().await?;
    let store = Arc::new(Mutex::new(Store { fence: Fence::new(ELECTION)?, value: "" }));
    let (paused, has_paused) = oneshot::channel();
    let (wake, woken) = oneshot::channel();

    // The first primary has one thread for everything, so blocking it pauses the whole client.
    let endpoints = cell.endpoints();
    let first_store = store.clone();
    let first = tokio::task::spawn_blocking(move || -> Result<_> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let leadership = runtime.block_on(async {
            let client = Client::connect(endpoints).await?;
            let options = LockOptions::new().lock_delay(Duration::ZERO);
            Election::new(&client, ELECTION).lock_options(options).campaign("first").await
        })?;
        let sequencer = leadership.sequencer().clone();
        write(&first_store, &sequencer, "from the first")?;
        println!("first:  leads as {sequencer}, is about to write again, and pauses");
        let _ = paused.send(());
        woken.blocking_recv()?;

        let late = write(&first_store, &sequencer, "late, from the first");
        assert_ne!(leadership.lock().status(), Status::Safe, "the status shows the loss");
        Ok((sequencer, late))
    });
    has_paused.await?;

    let client = Client::connect(cell.endpoints()).await?;
    let leadership = Election::new(&client, ELECTION).campaign("second").await?;
    write(&store, leadership.sequencer(), "from the second")?;
    println!("second: leads as {}, and writes", leadership.sequencer());

    let _ = wake.send(());
    let (old, late) = first.await??;
    println!("first:  wakes, and the store refuses: {}", late.expect_err("it is stale"));
    let late = client.put_with("/db/state", "late", PutOptions::new().sequencer(old)).await;
    println!("        so does the cell: {}", late.expect_err("it is stale"));
    let stored = store.lock().expect("no writer panics").value;
    assert_eq!(stored, "from the second");
    println!("store:  holds {stored:?}");

    client.close().await;
    cell.stop().await;
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
