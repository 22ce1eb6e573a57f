//! Renewing over UDP while TCP is silent.

use std::time::Duration;

use rimlock_admin::init;
use rimlock_client::{Client, Error, LockOptions, Status};
use rimlock_local_cell::{Direction, LocalCell, Relay};
use rimlock_master::{Config, Master};
use rimlock_types::InitOptions;

use crate::support::{connect, soon, until};

const LEASE: Duration = Duration::from_secs(3);
/// This is many leases long, and shorter than the default grace period.
const CUT_DURATION: Duration = Duration::from_secs(30);

#[tokio::test]
async fn a_holder_behind_a_proxy_keeps_its_lock_but_not_its_cache_while_tcp_is_dropped() {
    let cell = LocalCell::builder().servers(1).partitions(2).start().await.unwrap();
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let rival = connect(cell.endpoints()).await;
    let holder = Client::builder(relay.address().to_string()).lease(LEASE).connect().await.unwrap();
    let lock = holder.lock_with("/l", LockOptions::new().lock_delay(Duration::ZERO)).await.unwrap();
    holder.put("/f", "old").await.unwrap();
    holder.get("/f").await.unwrap();
    relay.cut_tcp(Direction::Both);
    let heal_at = tokio::time::Instant::now() + CUT_DURATION;

    soon(rival.put("/f", "new")).await.unwrap();
    while tokio::time::Instant::now() < heal_at {
        assert!(soon(lock.regained()).await);
        let read = holder.with_timeout(Duration::from_millis(500)).get("/f").await;
        assert!(matches!(read, Err(Error::Unavailable(_))), "{read:?}");
        assert!(rival.check_sequencer(lock.sequencer()).await.unwrap());
    }
    relay.heal();
    assert_eq!(soon(holder.get("/f")).await.unwrap().contents, "new");
    assert!(soon(lock.regained()).await);
    cell.stop().await;
}

#[tokio::test]
async fn a_direct_holder_keeps_its_lock_while_tcp_is_dropped() {
    // The server advertises the relay's address, so the library always goes through the relay. Only
    // a generated gRPC client can reach the server during the cut.
    let data = tempfile::tempdir().unwrap();
    let any = "127.0.0.1:0".parse().unwrap();
    let relay = Relay::start(any).await.unwrap();
    let mut config = Config::new(data.path().into(), any);
    config.advertise = Some(relay.address().into());
    let server = Master::start(config).await.unwrap();
    relay.set_target(server.address());
    let mut options = InitOptions::default();
    options.partitions = 1;
    init(&Default::default(), &[relay.address().into()], options).await.unwrap();

    let holder = Client::builder(relay.address().to_string()).lease(LEASE).connect().await.unwrap();
    let lock = holder.lock_with("/l", LockOptions::new().lock_delay(Duration::ZERO)).await.unwrap();
    relay.cut_tcp(Direction::Both);
    let heal_at = tokio::time::Instant::now() + CUT_DURATION;
    let mut witness = crate::support::grpc(server.address()).await;
    while tokio::time::Instant::now() < heal_at {
        assert!(soon(lock.regained()).await);
        let check =
            rimlock_proto::v1::CheckSequencerRequest { sequencer: lock.sequencer().to_string() };
        assert!(witness.check_sequencer(check).await.unwrap().into_inner().valid);
        soon(lock.changed()).await;
    }
    relay.heal();
    soon(lock.release()).await.unwrap();
    server.kill().await;
}

#[tokio::test]
async fn udp_alone_keeps_a_lock_for_one_grace_period_at_most() {
    let cell = LocalCell::builder().servers(1).partitions(1).lease(LEASE).start().await.unwrap();
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let holder =
        Client::builder(relay.address().to_string()).grace(2 * LEASE).connect().await.unwrap();
    let lock = holder.lock_with("/l", LockOptions::new().lock_delay(Duration::ZERO)).await.unwrap();
    relay.cut_tcp(Direction::Both);
    let _next = soon(connect(cell.endpoints()).await.lock("/l")).await.unwrap();
    assert_ne!(lock.status(), Status::Safe);
    until(async || lock.status() == Status::Lost).await;
    cell.stop().await;
}
