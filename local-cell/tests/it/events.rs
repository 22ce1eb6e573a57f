//! Watches and ephemeral nodes.

use rimlock_client::{Create, EventKind::*, OpenOptions};

use crate::support::{both_ways, cell, connect, next_change, until};

fn ephemeral() -> OpenOptions {
    OpenOptions::new().create(Create::IfMissing).ephemeral(true)
}

#[tokio::test]
async fn a_watch_follows_a_path_from_before_it_exists() {
    let cell = cell().await;
    let writer = connect(cell.endpoints()).await;
    for (index, client) in both_ways(&cell).await.iter().enumerate() {
        let dir = format!("/d{index}");
        let file = format!("/d{index}/f");
        let mut watch = client.watch(&dir).await.unwrap();
        assert!(watch.stat().is_none());
        writer.put(&file, "1").await.unwrap();
        assert_eq!(next_change(&mut watch).await, (Created, dir.clone()));
        assert_eq!(next_change(&mut watch).await, (ChildAdded, file.clone()));
        writer.put(&file, "2").await.unwrap();
        assert_eq!(next_change(&mut watch).await, (ChildChanged, file.clone()));
        assert_eq!(
            client.get(&file).await.unwrap().contents,
            "2",
            "the event came after the change"
        );

        let lock = writer.lock(&dir).await.unwrap();
        assert_eq!(next_change(&mut watch).await.0, LockAcquired);
        client.try_lock(&dir).await.unwrap_err();
        assert_eq!(next_change(&mut watch).await.0, ConflictingLockRequest);
        lock.release().await.unwrap();
        assert_eq!(next_change(&mut watch).await.0, LockReleased);

        writer.delete(&file).await.unwrap();
        writer.delete(&dir).await.unwrap();
        assert_eq!(next_change(&mut watch).await, (ChildRemoved, file));
        assert_eq!(next_change(&mut watch).await, (Deleted, dir));
    }
    cell.stop().await;
}

#[tokio::test]
async fn a_handles_watch_ends_with_its_node() {
    let cell = cell().await;
    let client = connect(cell.endpoints()).await;
    let handle = client.open("/f", OpenOptions::new().create(Create::Must)).await.unwrap();
    let mut watch = handle.watch().await.unwrap().only(&[HandleInvalid, Created]);
    client.delete("/f").await.unwrap();
    client.put("/f", "another").await.unwrap();
    assert_eq!(next_change(&mut watch).await.0, HandleInvalid);
    assert!(matches!(watch.next().await, Err(rimlock_client::Error::InvalidHandle(_))));
    cell.stop().await;
}

#[tokio::test]
async fn an_ephemeral_file_goes_with_its_last_opener() {
    let cell = cell().await;
    let [first, second] = both_ways(&cell).await;
    let reader = connect(cell.endpoints()).await;
    let handle = first.open("/svc/a", ephemeral().contents("here")).await.unwrap();
    let _second = second.open("/svc/a", OpenOptions::new().read_only(true)).await.unwrap();
    handle.close().await.unwrap();
    assert_eq!(reader.get("/svc/a").await.unwrap().contents, "here");
    second.close().await;
    assert!(!reader.exists("/svc/a").await.unwrap());
    cell.stop().await;
}

#[tokio::test]
async fn an_ephemeral_directory_goes_when_its_last_child_does() {
    let cell = cell().await;
    let client = connect(cell.endpoints()).await;
    let dir = client.open("/tmp", ephemeral().directory(true)).await.unwrap();
    client.put("/tmp/child", "").await.unwrap();
    dir.close().await.unwrap();
    assert!(client.exists("/tmp").await.unwrap());
    client.delete("/tmp/child").await.unwrap();
    until(async || !client.exists("/tmp").await.unwrap()).await;
    cell.stop().await;
}
