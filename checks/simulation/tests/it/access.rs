//! Access checks that race with changes, fail-overs and moves.

use std::{pin::pin, sync::Arc};

use rimlock_client::{AclChange, Entry, EventKind, LockOptions, Mode, OpenOptions, Status};
use rimlock_proto::{
    FromReply,
    v1::{ChangeReply, Context, MakeDirectoryRequest, OpenRequest},
};

use crate::support::*;

/// An admin, who has put alice in the ACL `team`, and "old" in a file in each partition.
pub async fn admin(cell: &Cell) -> (User, [String; 2]) {
    for proxy in 0..2 {
        cell.proxy(proxy).certify("rimlock-proxy");
    }
    let (admin, files) = writer(cell).await;
    admin.process.certify("rimlock-admin");
    admin.put("/acl/team", "alice").await.unwrap();
    (admin, files)
}

pub async fn principal(cell: &Arc<Cell>, name: &str, way: &str) -> User {
    let user = User::new(cell, name, way).await;
    user.process.certify(name);
    user
}

pub fn team() -> AclChange {
    AclChange::new().read("team").write("team").change("team")
}

pub fn is_denied<T>(result: Result<T, Error>) -> bool {
    matches!(result, Err(Error::Denied(_)))
}

#[test]
fn a_write_that_borrows_the_id_of_another_under_way_fills_no_cache() {
    script(async |cell| {
        let (admin, [guarded, _]) = admin(&cell).await;
        let open = format!("{guarded}-open");
        admin.set_acl(&guarded, team()).await.unwrap();
        let alice = principal(&cell, "alice", "p0").await;
        alice.put(&guarded, "hers").await.unwrap();
        alice.cache(&cell, &guarded).await;
        let session = Raw::check_in(&cell, "session").await;
        let bob = cell.start_process("bob");
        bob.certify("bob");

        for (serial, target) in [(1, &guarded), (2, &open)] {
            let context = Context { id: session.id(0, serial), tenure: 1, ..Context::default() };
            cell.logs()[0].stall(true);
            let mut first = pin!(send(&bob, "p0", write(&open, "true", context.clone())));
            still_waits(&cell, MOMENT, &mut first).await;
            let mut second = pin!(send(&bob, "p0", write(target, "forged", context)));
            still_waits(&cell, MOMENT, &mut second).await;
            cell.logs()[0].stall(false);
            second.await.unwrap();
            let reader = principal(&cell, "alice", "p0").await;
            assert_eq!(
                reader.uncached().get(target).await.unwrap().contents,
                committed_text(&cell, target)
            );
        }
    });
}

#[test]
fn the_checksum_of_a_file_is_only_for_those_who_may_read_it() {
    both_ways(async |cell, way| {
        let (admin, [file, _]) = admin(&cell).await;
        let directory = directory(&cell, 0, 0);
        let old = admin.set_acl(&file, AclChange::new().read("team")).await;
        let alice = principal(&cell, "alice", way).await;
        let bob = principal(&cell, "bob", way).await;
        let checksum = |listing: Result<Vec<Entry>, Error>| listing.unwrap()[0].stat.checksum;
        assert_eq!(checksum(alice.list(&directory).await), old.unwrap().checksum);
        assert_eq!(checksum(bob.list(&directory).await), 0);

        let open = Request::Open(OpenRequest {
            path: file.clone(),
            context: Some(Context {
                id: Raw::check_in(&cell, "session").await.id(0, 1),
                ..Context::default()
            }),
            ..OpenRequest::default()
        });
        let opened = ChangeReply::from_reply(send(&bob.process, &way[..2], open).await.unwrap());
        assert_eq!(opened.unwrap().stat.unwrap().checksum, 0);

        let mut hers = alice.watch(&directory).await.unwrap();
        let mut his = bob.watch(&directory).await.unwrap();
        let new = admin.put(&file, "1234").await.unwrap();
        assert_eq!(hers.next().await.unwrap().stat, Some(new));
        let event = his.next().await.unwrap();
        assert_eq!((event.kind, event.stat.unwrap().checksum), (EventKind::ChildChanged, 0));
    });
}

#[test]
fn a_refusal_is_short_however_its_path_was_spelt() {
    script(async |cell| {
        let (admin, [file, _]) = admin(&cell).await;
        let bob = cell.start_process("bob");
        admin.set_acl(&file, team()).await.unwrap();
        bob.certify("bob");
        let spelt = "/".repeat(100_000) + &file;
        let refusal = send(&bob, "s0", write(&spelt, "x", Context::default())).await.unwrap_err();
        assert!(refusal.message.len() < 100 && refusal.message.contains(&format!(" {file}: ")));
    });
}

#[test]
fn a_write_that_waited_at_the_gate_behind_a_change_of_acl_names_is_checked_again() {
    both_ways(async |cell, way| {
        let (admin, [file, _]) = admin(&cell).await;
        let slow = User::new(&cell, "slow", DIRECT).await;
        let bob = principal(&cell, "bob", way).await;
        slow.cache(&cell, &file).await;
        slow.process.pause();
        let mut closing = pin!(admin.set_acl(&file, team()));
        let mut write = pin!(bob.put(&file, "x"));
        still_waits(&cell, MOMENT, &mut closing).await;
        still_waits(&cell, MOMENT, &mut write).await;
        slow.process.resume();
        closing.await.unwrap();
        assert!(is_denied(write.await));
        assert_eq!(committed_text(&cell, &file), "old");
    });
}

#[test]
fn a_change_that_landed_keeps_its_answer_although_its_retry_would_be_denied() {
    both_ways(async |cell, way| {
        let (admin, [file, _]) = admin(&cell).await;
        admin.set_acl(&file, team()).await.unwrap();
        let alice = principal(&cell, "alice", way).await;
        let replies = cell.network().intercept(|m| m.caller == "alice" && m.answers("SetContents"));
        let mut write = pin!(alice.put(&file, "hers"));
        run_until(&mut write, replies.wait_for_message()).await;
        replies.stop_catching();
        admin.put("/acl/team", "").await.unwrap();
        write.await.unwrap();
        assert!(is_denied(alice.put(&file, "again").await));
        assert_eq!(committed_text(&cell, &file), "hers");
    });
}

#[test]
fn cold_masters_answer_a_read_whose_acl_is_guarded_by_itself() {
    both_ways(async |cell, way| {
        let (admin, files) = admin(&cell).await;
        for path in ["/acl", "/acl/team", &files[0], &files[1]] {
            admin.set_acl(path, team()).await.unwrap();
        }
        for partition in 0..2 {
            fail_over(&cell, partition).await;
        }
        let alice = principal(&cell, "alice", way).await;
        let bob = principal(&cell, "bob", way).await;
        for (path, text) in [(&*files[0], "old"), (&files[1], "old"), ("/acl/team", "alice")] {
            assert_eq!(alice.text(path).await, text);
            assert!(is_denied(bob.get(path).await));
        }
    });
}

#[test]
fn while_the_acl_files_are_out_of_reach_a_lock_is_kept_and_released_and_nobody_is_let_in() {
    both_ways(async |cell, way| {
        let (admin, files) = admin(&cell).await;
        let file = &files[1 - cell.partition_of("/acl/team").index()];
        admin.set_acl(file, team()).await.unwrap();
        let alice = principal(&cell, "alice", way).await;
        let lock = alice.take(file).await;
        let log = cell.log_of("/acl/team");
        log.ban_elections(true);
        cell.kill_server(log.master(), Crash::Closed);
        cell.sleep(2 * LEASE).await;

        let read = alice.uncached().with_timeout(secs(10)).get(file).await;
        assert!(matches!(&read, Err(Error::Unavailable(_))), "{read:?}");
        assert_eq!(lock.status(), Status::Safe);
        assert!(timed(&cell, lock.release()).await.1 < secs(2));
        assert_eq!(cell.history().node(file).unwrap().stat.lock, 0);
    });
}

#[test]
fn a_session_that_moves_is_checked_as_before() {
    script(async |cell| {
        let (admin, [file, _]) = admin(&cell).await;
        admin.set_acl(&file, team()).await.unwrap();
        let alice = principal(&cell, "alice", PROXIED).await;
        let mut watch = alice.watch(&file).await.unwrap();
        let lock = alice.take(&file).await;
        cell.kill_proxy(0, Crash::Closed);
        lock.handle().set_contents("moved").await.unwrap();
        while watch.next().await.unwrap().kind != EventKind::ContentsChanged {}

        admin.put("/acl/team", "").await.unwrap();
        admin.put(&file, "hidden").await.unwrap();
        assert!(is_denied(watch.next().await) && is_denied(lock.handle().get().await));
        assert!(is_denied(lock.handle().set_contents("late").await));
        assert_kept(&cell, &lock).await;
    });
}

#[test]
fn an_admin_undoes_a_lock_out_from_the_root() {
    both_ways(async |cell, way| {
        let (admin, _) = admin(&cell).await;
        let bob = principal(&cell, "bob", way).await;
        let names = |name| AclChange::new().read(name).write(name).change(name);
        bob.set_acl("/", names("team")).await.unwrap();
        assert!(is_denied(bob.list("/").await) && is_denied(bob.put("/new", "x").await));
        assert!(is_denied(bob.set_acl("/", names("")).await));
        admin.set_acl("/", names("")).await.unwrap();
        bob.put("/new", "x").await.unwrap();
        bob.list("/").await.unwrap();
    });
}

#[test]
fn no_call_gives_a_node_a_name_that_has_no_file() {
    both_ways(async |cell, way| {
        let (admin, [file, _]) = admin(&cell).await;
        let alice = principal(&cell, "alice", way).await;
        let is_refused = |error| matches!(error, Error::Invalid(why) if why.contains("/acl/tpyo"));
        let misspelt = AclChange::new().change("tpyo");
        assert!(is_refused(alice.set_acl(&file, misspelt.clone()).await.unwrap_err()));
        let create = OpenOptions::new().create(Create::Must);
        assert!(is_refused(alice.open("/new", create.clone().acl(misspelt)).await.unwrap_err()));
        let acl = rimlock_proto::v1::AclChange { read: Some("tpyo".into()), ..Default::default() };
        let make = MakeDirectoryRequest { path: "/new".into(), context: None, acl: Some(acl) };
        let refusal = send(&alice.process, "p0", Request::MakeDirectory(make)).await.unwrap_err();
        assert_eq!(refusal.code(), Code::Invalid);
        assert!(!admin.exists("/new").await.unwrap());

        admin.open("/acl/own", create.acl(AclChange::new().read("own"))).await.unwrap();
        // A name whose file has gone since stays, and hinders no change to the others.
        admin.set_acl(&file, AclChange::new().read("own")).await.unwrap();
        admin.delete("/acl/own").await.unwrap();
        assert_eq!(
            admin.set_acl(&file, AclChange::new().write("team")).await.unwrap().acl.read,
            "own"
        );
    });
}

#[test]
fn without_a_change_name_only_those_who_may_read_and_write_change_the_names() {
    both_ways(async |cell, way| {
        let (admin, [file, _]) = admin(&cell).await;
        admin.put("/acl/all", "*").await.unwrap();
        let alice = principal(&cell, "alice", way).await;
        let bob = principal(&cell, "bob", way).await;
        for (read, write) in [("team", ""), ("", "team"), ("team", "all"), ("all", "team")] {
            admin.set_acl(&file, AclChange::new().read(read).write(write)).await.unwrap();
            let opening = AclChange::new().read("").write("");
            assert!(is_denied(bob.set_acl(&file, opening.clone()).await), "{read} {write}");
            alice.set_acl(&file, opening).await.unwrap();
        }
    });
}

#[test]
fn a_read_never_pairs_old_contents_with_a_newer_acl_file() {
    for is_listing in [false, true] {
        both_ways(async move |cell, way| {
            let (admin, [file, _]) = admin(&cell).await;
            admin.set_acl(&file, team()).await.unwrap();
            let bob = principal(&cell, "bob", way).await;
            let acl_reads = cell.network().intercept(|message| {
                message.answer.is_none()
                    && matches!(message.request, Request::GetContentsAndStat(read) if read.path == "/acl/team")
            });
            let mut read = pin!(async {
                if is_listing {
                    let listing = bob.list_with_contents(&directory(&cell, 0, 0)).await;
                    listing.unwrap().remove(0).contents.unwrap()
                } else {
                    bob.get(&file).await.unwrap().contents
                }
            });
            run_until(&mut read, acl_reads.wait_for_message()).await;
            admin.put(&file, "fit for bob").await.unwrap();
            admin.put("/acl/team", "bob").await.unwrap();
            acl_reads.release();
            assert_eq!(read.await, "fit for bob");
        });
    }
}

#[test]
fn a_listing_shows_a_child_as_soon_as_its_reader_is_let_in() {
    both_ways(async |cell, way| {
        let (admin, [file, _]) = admin(&cell).await;
        admin.set_acl(&file, team()).await.unwrap();
        let bob = principal(&cell, "bob", way).await;
        let parent = directory(&cell, 0, 0);
        assert_eq!(bob.list_with_contents(&parent).await.unwrap()[0].contents, None);
        admin.put("/acl/team", "bob").await.unwrap();
        assert_eq!(bob.list_with_contents(&parent).await.unwrap()[0].contents, Some("old".into()));
    });
}

#[test]
fn a_waiter_that_is_taken_out_of_the_acl_is_refused_and_the_next_gets_the_lock() {
    for by_new_name in [false, true] {
        both_ways(async move |cell, way| {
            let (admin, [file, _]) = admin(&cell).await;
            if !by_new_name {
                admin.put("/acl/team", "alice\nbob").await.unwrap();
                admin.set_acl(&file, team()).await.unwrap();
            }
            let held = admin.take(&file).await;
            let generation = held.sequencer().generation();
            let alice = principal(&cell, "alice", way).await;
            let bob = principal(&cell, "bob", way).await;
            let mut his = pin!(bob.lock(&file));
            still_waits(&cell, secs(1), &mut his).await;
            let mut hers = pin!(alice.lock(&file));
            still_waits(&cell, secs(1), &mut hers).await;

            admin.put("/acl/team", "alice").await.unwrap();
            admin.set_acl(&file, team()).await.unwrap();
            held.release().await.unwrap();
            assert!(is_denied(his.await));
            assert_eq!(hers.await.unwrap().sequencer().generation(), generation + 1);
        });
    }
}

#[test]
fn waiters_are_checked_once_the_acl_file_can_be_read_even_by_a_later_master() {
    both_ways(async |cell, way| {
        let (admin, files) = admin(&cell).await;
        let partition = 1 - cell.partition_of("/acl/team").index();
        let file = &files[partition];
        admin.put("/acl/team", "*").await.unwrap();
        admin.set_acl(file, team()).await.unwrap();
        let held = admin.take(file).await;
        let shared = LockOptions::new().mode(Mode::Shared);
        let alice = principal(&cell, "alice", way).await;
        let bob = principal(&cell, "bob", way).await;
        let mut locks = pin!(async {
            let lock = |user: &User| {
                let client = user.client.clone();
                let options = shared.clone();
                async move { client.lock_with(file, options).await }
            };
            tokio::join!(lock(&alice), lock(&bob), lock(&alice))
        });
        still_waits(&cell, secs(1), &mut locks).await;

        admin.put("/acl/team", "alice").await.unwrap();
        let acl_reads = cell.network().intercept(|message| {
            matches!(message.request, Request::GetContentsAndStat(read) if read.path == "/acl/team")
        });
        held.release().await.unwrap();
        still_waits(&cell, secs(1), &mut locks).await;
        assert_eq!(cell.history().node(file).unwrap().stat.lock, 0);
        fail_over(&cell, partition).await;
        acl_reads.release();
        let (first, his, second) = locks.await;
        assert!(is_denied(his));
        assert_eq!(first.unwrap().sequencer(), second.unwrap().sequencer());
    });
}

#[test]
fn a_waiter_gets_the_lock_if_the_write_name_goes_before_it_is_checked() {
    both_ways(async |cell, way| {
        let (admin, files) = admin(&cell).await;
        let partition = 1 - cell.partition_of("/acl/team").index();
        let file = &files[partition];
        admin.set_acl(file, AclChange::new().write("team")).await.unwrap();
        let held = admin.take(file).await;
        let alice = principal(&cell, "alice", way).await;
        let mut hers = pin!(alice.lock(file));
        still_waits(&cell, secs(1), &mut hers).await;

        // The write takes the ACL file out of the master's cache, so the check has to read it.
        admin.put("/acl/team", "alice").await.unwrap();
        let acl_reads = cell.network().intercept(|message| {
            matches!(message.request, Request::GetContentsAndStat(read) if read.path == "/acl/team")
        });
        held.release().await.unwrap();
        admin.set_acl(file, AclChange::new().write("")).await.unwrap();
        assert_eq!(cell.history().node(file).unwrap().stat.lock, 0);
        fail_over(&cell, partition).await;
        acl_reads.release();
        let lock = cell.within(2 * LEASE, hers).await.expect("the lock stays free").unwrap();
        assert!(is_held(&cell, &lock));
    });
}
