//! Files and directories.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use futures_util::{StreamExt, stream};
use rimlock_client::{
    AclChange, Create, DeleteOptions, Error, ListOptions, MAX_FILE_BYTES, PutOptions,
};
use rimlock_local_cell::LocalCell;

use crate::support::{both_ways, cell, connect};

/// Returns at least `wanted` small Rust files, by their paths under `/tree`. They come from the
/// sources of our dependencies, which Cargo has unpacked to build this test.
fn real_tree(wanted: usize) -> BTreeMap<String, Vec<u8>> {
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let root =
        home.or_else(|| Some(std::env::home_dir()?.join(".cargo"))).unwrap().join("registry/src");
    let mut files = BTreeMap::new();
    let mut folders = vec![root.clone()];
    while files.len() < wanted {
        let folder = folders.pop().expect("Cargo's registry has too few sources");
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let path = entry.path();
            let metadata = entry.metadata().unwrap();
            if metadata.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs")
                && metadata.len() < 16_384
            {
                let name = Path::new("/tree").join(path.strip_prefix(&root).unwrap());
                files.insert(name.to_str().unwrap().to_owned(), fs::read(path).unwrap());
            }
        }
    }
    files
}

#[tokio::test(flavor = "multi_thread")]
async fn a_real_tree_comes_back_whole_from_all_partitions_with_siblings_together() {
    let cell = cell().await;
    let files = real_tree(2000);
    let writer = connect(cell.endpoints()).await;
    stream::iter(&files)
        .for_each_concurrent(64, async |(path, bytes)| drop(writer.put(path, bytes).await.unwrap()))
        .await;

    let reader = connect(cell.endpoints()).await;
    let mut found = BTreeMap::new();
    let mut partitions = BTreeSet::new();
    let mut folders = vec!["/tree".to_owned()];
    while let Some(folder) = folders.pop() {
        let entries = reader.list_with_contents(&folder).await.unwrap();
        let of_children: BTreeSet<_> = entries.iter().map(|entry| entry.stat.partition).collect();
        assert_eq!(of_children.len(), 1, "the children of {folder} are together");
        partitions.extend(of_children);
        for entry in entries {
            let path = format!("{folder}/{}", entry.name);
            match entry.contents {
                Some(contents) => assert!(found.insert(path, contents.to_vec()).is_none()),
                None => folders.push(path),
            }
        }
    }
    assert!(found == files, "{} files went in and {} came back", files.len(), found.len());
    assert_eq!(partitions.len(), 4);
    cell.stop().await;
}

#[tokio::test]
async fn conditions_are_kept_and_each_refusal_has_its_own_error() {
    let cell = cell().await;
    for (index, client) in both_ways(&cell).await.iter().enumerate() {
        let dir = &format!("/d{index}");
        let file = &format!("/d{index}/f");
        let first = client.put(file, "one").await.unwrap();
        let at = |generation| PutOptions::new().if_generation(generation);
        let second = client.put_with(file, "two", at(first.content_generation)).await.unwrap();
        assert_eq!(
            (second.instance, second.content_generation),
            (first.instance, first.content_generation + 1)
        );
        assert_ne!(second.checksum, first.checksum);

        assert!(matches!(
            client.put_with(file, "x", at(first.content_generation)).await,
            Err(Error::WrongGeneration(_))
        ));
        assert!(matches!(
            client.put_with(file, "x", PutOptions::new().create(Create::Must)).await,
            Err(Error::Exists(_))
        ));
        let stale = DeleteOptions::new().if_generation(first.content_generation);
        assert!(matches!(client.delete_with(file, stale).await, Err(Error::WrongGeneration(_))));
        assert!(matches!(client.delete(dir).await, Err(Error::NotEmpty(_))));
        assert!(matches!(client.put(dir, "x").await, Err(Error::WrongKind(_))));
        assert!(matches!(
            client.put(&format!("{file}/under"), "x").await,
            Err(Error::WrongKind(_))
        ));
        assert!(matches!(client.list(file).await, Err(Error::WrongKind(_))));
        assert!(matches!(client.mkdir("/no/parent").await, Err(Error::NotFound(_))));
        assert!(matches!(client.put("/a/../b", "x").await, Err(Error::Invalid(_))));
        assert!(matches!(
            client.put(file, vec![0; MAX_FILE_BYTES + 1]).await,
            Err(Error::Invalid(_))
        ));
        assert!(matches!(client.delete("/").await, Err(Error::Invalid(_))));
        assert_eq!(client.get(file).await.unwrap().contents, "two");

        client.put(file, vec![7; MAX_FILE_BYTES]).await.unwrap();
        assert_eq!(client.get(file).await.unwrap().contents, vec![7; MAX_FILE_BYTES]);
        client.delete(file).await.unwrap();
        client.delete(dir).await.unwrap();
        assert!(matches!(client.list(dir).await, Err(Error::NotFound(_))));
    }
    cell.stop().await;
}

#[tokio::test]
async fn numbers_rise_across_deletion_and_a_restart_of_the_whole_cell() {
    let dir = tempfile::tempdir().unwrap();
    let mut highest = 0;
    for _ in 0..3 {
        let cell = LocalCell::builder()
            .servers(1)
            .checkpoint_entries(4)
            .dir(dir.path())
            .start()
            .await
            .unwrap();
        let client = connect(cell.endpoints()).await;
        let new = client.put("/d/f", "").await.unwrap();
        assert!(
            [new.instance, new.content_generation, new.lock_generation, new.acl_generation]
                .iter()
                .all(|&n| n > highest)
        );
        for _ in 0..3 {
            client.lock("/d/f").await.unwrap().release().await.unwrap();
        }
        client.put("/acl/staff", "alice").await.unwrap();
        let old = client.set_acl("/d/f", AclChange::new().read("staff")).await.unwrap();
        assert_eq!(
            (old.lock_generation, old.acl_generation),
            (new.lock_generation + 3, new.acl_generation + 1)
        );
        highest = old.lock_generation;
        client.delete("/d/f").await.unwrap();
        client.delete("/d").await.unwrap();
        client.close().await;
        cell.stop().await;
    }
}

#[tokio::test]
async fn a_new_node_takes_its_parents_acl_names() {
    let cell = cell().await;
    let client = connect(cell.endpoints()).await;
    client.put("/d/old", "").await.unwrap();
    client.put("/acl/ops", "alice").await.unwrap();
    client.set_acl("/d", AclChange::new().write("ops").recursive(false)).await.unwrap();
    assert_eq!(client.put("/d/sub/new", "").await.unwrap().acl.write, "ops");
    assert_eq!(client.stat("/d/old").await.unwrap().acl.write, "");
    assert!(matches!(
        client.set_acl("/d", AclChange::new().read("a/b")).await,
        Err(Error::Invalid(_))
    ));
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_listing_comes_in_pages() {
    let cell = cell().await;
    let client = connect(cell.endpoints()).await;
    client.mkdir("/big").await.unwrap();
    let names: Vec<_> = (0..40).map(|n| format!("{n:02}")).collect();
    let put =
        async |name| drop(client.put(&format!("/big/{name}"), vec![1; 100_000]).await.unwrap());
    stream::iter(&names).for_each_concurrent(None, put).await;
    let first = client.read_dir("/big", ListOptions::new().contents(true)).await.unwrap();
    assert!(first.next.is_some() && first.entries.len() < names.len());
    let listed = client.list_with_contents("/big").await.unwrap();
    assert_eq!(listed.into_iter().map(|entry| entry.name).collect::<Vec<_>>(), names);
    cell.stop().await;
}
