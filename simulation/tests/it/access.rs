use std::{pin::pin, sync::Arc};

use rimlock_client::{AclChange, Entry, EventKind, Status};
use rimlock_proto::{
    Expected,
    v1::{ChangeReply, Context, OpenRequest},
};

use crate::support::*;

/// An admin, who has put alice in the ACL `team`, and "old" in a file in each partition.
async fn admin(cell: &Cell) -> (User, [String; 2]) {
    (0..2).for_each(|proxy| cell.proxy(proxy).certify("rimlock-proxy"));
    let (admin, files) = writer(cell).await;
    admin.process.certify("rimlock-admin");
    admin.put("/acl/team", "alice").await.unwrap();
    (admin, files)
}

async fn principal(cell: &Arc<Cell>, name: &str, way: &str) -> User {
    let user = User::new(cell, name, way).await;
    user.process.certify(name);
    user
}

fn team() -> AclChange {
    AclChange::new().read("team").write("team").change("team")
}

fn is_denied<T>(result: Result<T, Error>) -> bool {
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
        let (session, bob) = (Raw::check_in(&cell, "session").await, cell.start("bob"));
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
        let (directory, old) =
            (directory(&cell, 0, 0), admin.set_acl(&file, AclChange::new().read("team")).await);
        let (alice, bob) =
            (principal(&cell, "alice", way).await, principal(&cell, "bob", way).await);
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
        let ((admin, [file, _]), bob) = (admin(&cell).await, cell.start("bob"));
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
        let (slow, bob) =
            (User::new(&cell, "slow", DIRECT).await, principal(&cell, "bob", way).await);
        slow.cache(&cell, &file).await;
        slow.process.pause();
        let (mut closing, mut write) =
            (pin!(admin.set_acl(&file, team())), pin!(bob.put(&file, "x")));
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
        let replies = cell.trap(|m| m.caller == "alice" && m.answers("SetContents"));
        let mut write = pin!(alice.put(&file, "hers"));
        run_until(&mut write, replies.sprung()).await;
        replies.disarm();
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
        let (alice, bob) =
            (principal(&cell, "alice", way).await, principal(&cell, "bob", way).await);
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
        cell.kill_server(log.master(), Death::Closed);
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
        let (mut watch, lock) = (alice.watch(&file).await.unwrap(), alice.take(&file).await);
        cell.kill_proxy(0, Death::Closed);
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
        bob.set_acl("/", names("missing")).await.unwrap();
        assert!(is_denied(bob.list("/").await) && is_denied(bob.put("/new", "x").await));
        assert!(is_denied(bob.set_acl("/", names("")).await));
        admin.set_acl("/", names("")).await.unwrap();
        bob.put("/new", "x").await.unwrap();
        bob.list("/").await.unwrap();
    });
}
