//! Directories whose entry and body are in different partitions.

use std::{collections::BTreeSet, pin::pin};

use futures_util::join;
use rimlock_client::PutOptions;

use crate::support::*;

/// A directory whose entry and body are in different partitions, and those partitions.
fn split_directory(cell: &Cell, nth: usize) -> (String, [usize; 2]) {
    let entry = cell.partition_of("/any").index();
    (directory(cell, 1 - entry as u32, nth), [entry, 1 - entry])
}

fn is_half_done(cell: &Cell, path: &str) -> bool {
    cell.history().node(path).is_some_and(|node| node.intent.is_some())
}

#[test]
fn whoever_hears_of_a_child_of_a_half_made_directory_sees_the_directory() {
    both_ways(async |cell, way| {
        let (path, _) = split_directory(&cell, 0);
        let x = User::new(&cell, "x", way).await;
        let y = User::new(&cell, "y", way).await;
        y.cache(&cell, &path).await;
        let body_made = cell.network().intercept(|m| m.answers("ChangeBody"));
        let mut mkdir = pin!(x.mkdir(&path));
        run_until(&mut mkdir, body_made.wait_for_message()).await;
        x.put_with(&format!("{path}/c"), "", PutOptions::new().parents(false)).await.unwrap();
        assert!(is_half_done(&cell, &path));
        let mut look = pin!(y.exists(&path));
        still_waits(&cell, secs(1), &mut look).await;
        body_made.release();
        assert_eq!(look.await, Ok(true));
        mkdir.await.unwrap();
    });
}

#[test]
fn either_a_directorys_deletion_or_its_childs_creation_wins_whenever_a_master_dies() {
    script(async |cell| {
        let x = User::new(&cell, "x", DIRECT).await;
        let y = User::new(&cell, "y", PROXIED).await;
        let mut steps_hit = BTreeSet::new();
        let mut winners = BTreeSet::new();
        for round in 0..80 {
            let (path, partitions) = split_directory(&cell, round);
            let child = format!("{path}/c");
            let victim = round % 2;
            let late = round as u64 / 2 % 2;
            x.mkdir(&path).await.unwrap();
            drop(y.delete(&child).await);
            let create = async {
                cell.sleep(ms(5 * late)).await;
                y.put_with(&child, "", PutOptions::new().parents(false)).await.map(drop)
            };
            let kill = async {
                cell.sleep(ms(1) / 2 * (round as u32 / 4)).await;
                let half_done = is_half_done(&cell, &path);
                let has_body = cell.history().has_body(&path);
                fail_over(&cell, partitions[victim]).await;
                (victim, half_done, has_body)
            };
            let (deleted, created, step) = join!(x.delete(&path), create, kill);
            match (&deleted, &created) {
                (Ok(()), Err(Error::NotFound(_))) | (Err(Error::NotEmpty(_)), Ok(())) => {}
                outcomes => panic!("{outcomes:?}"),
            }
            assert_eq!(cell.history().torn_directory(), None);
            assert_eq!(x.uncached().exists(&path).await, Ok(created.is_ok()));
            assert_eq!(x.uncached().exists(&child).await, Ok(created.is_ok()));
            steps_hit.insert(step);
            winners.insert(created.is_ok());
            cell.sleep(secs(1)).await;
        }
        assert_eq!((steps_hit.len(), winners.len()), (8, 2), "{steps_hit:?}");
    });
}

#[test]
fn a_refused_deletes_body_step_does_nothing_when_it_comes_again() {
    script(async |cell| {
        let (path, [_, body]) = split_directory(&cell, 0);
        let user = User::new(&cell, "c", DIRECT).await;
        let child = format!("{path}/c");
        user.put(&child, "").await.unwrap();
        let steps = record(&cell, |m| m.asks("ChangeBody").then(|| m.request.clone()));
        assert!(matches!(user.delete(&path).await, Err(Error::NotEmpty(_))));
        user.delete(&child).await.unwrap();
        let step = steps.lock()[0].clone();
        let partition = cell.partition_of(&child);
        let again = async || cell.call(partition, step.clone()).await.unwrap_err().code();
        assert_eq!(again().await, Code::NotEmpty);
        // A later intent lets the body's partition forget the refusal.
        user.mkdir(&split_directory(&cell, 1).0).await.unwrap();
        fail_over(&cell, body).await;
        assert_eq!(again().await, Code::Superseded);
        user.put_with(&child, "", PutOptions::new().parents(false)).await.unwrap();
    });
}

#[test]
fn an_ephemeral_directory_goes_when_its_last_child_follows_its_last_opener() {
    both_ways(async |cell, way| {
        let (path, [entry, _]) = split_directory(&cell, 0);
        let user = User::new(&cell, "c", way).await;
        let handle = user.open(&path, ephemeral().directory(true)).await.unwrap();
        let child = user.open(&format!("{path}/c"), ephemeral()).await.unwrap();
        handle.close().await.unwrap();
        fail_over(&cell, entry).await;
        cell.sleep(secs(5)).await;
        assert_eq!(user.exists(&path).await, Ok(true));
        child.close().await.unwrap();
        cell.sleep(secs(2)).await;
        assert_eq!(user.exists(&path).await, Ok(false));
        assert_eq!(cell.history().torn_directory(), None);
    });
}

#[test]
fn a_partition_without_a_master_stops_only_the_calls_that_need_it() {
    both_ways(async |cell, way| {
        let (path, [up, down]) = split_directory(&cell, 1);
        let (_writer, files) = writer(&cell).await;
        let user = User::new(&cell, "c", way).await;
        let lock = user.take(&format!("{}.lock", files[up])).await;
        user.put(&files[down], "new").await.unwrap();
        cell.logs()[down].ban_elections(true);
        cell.kill_server(down, Crash::Silent);
        let mut mkdir = pin!(user.mkdir(&path));
        still_waits(&cell, MOMENT, &mut mkdir).await;
        let others = async {
            for round in 0..30 {
                let call = async {
                    user.put(&files[up], round.to_string()).await.unwrap();
                    assert_eq!(user.text(&files[up]).await, round.to_string());
                    user.put("/beside", "").await.unwrap();
                };
                let took = timed(&cell, call).await.1;
                assert!(took < MOMENT, "{took:?}");
                assert_eq!(lock.status(), rimlock_client::Status::Safe);
                cell.sleep(secs(1)).await;
            }
        };
        let stopped = async {
            tokio::select! {
                biased;
                _ = user.stat(&path) => {}
                _ = user.list("/") => {}
                _ = user.get(&files[down]) => {}
            }
        };
        run_until(stopped, others).await;
        cell.logs()[down].ban_elections(false);
        mkdir.await.unwrap();
    });
}

#[test]
fn a_master_finds_another_partitions_new_master_although_the_announcement_was_lost() {
    script(async |cell| {
        let (path, [_, body]) = split_directory(&cell, 1);
        let user = User::new(&cell, "c", DIRECT).await;
        user.mkdir(&split_directory(&cell, 0).0).await.unwrap();
        let announcements =
            cell.network().intercept(|m| m.caller.starts_with('s') && m.answers("AwaitMaster"));
        cell.logs()[body].elect(2);
        cell.sleep(MOMENT).await;
        assert!(announcements.count() >= 2);
        announcements.stop_catching();
        cell.within(secs(8), user.mkdir(&path)).await.unwrap().unwrap();
    });
}
