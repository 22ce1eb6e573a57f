//! Readers that follow a directory by its changes: what a change costs them, and their races.

use std::{pin::pin, sync::Arc};

use futures_util::future::join_all;
use parking_lot::Mutex;
use prost::Message as _;
use rimlock_client::{
    AclChange, Client, Entry,
    recipes::{DirectoryCopy, Election, MemberChange, Membership, Registry},
};

use crate::{
    access::{admin, is_denied, principal},
    support::*,
};

/// More children than fit in one page.
const LARGE: usize = 2100;

/// An answer that has crossed the network.
#[derive(Debug)]
struct Answer {
    caller: String,
    bytes: usize,
    is_read: bool,
    asks_to_cache: bool,
}

fn record_answers(cell: &Cell) -> Arc<Mutex<Vec<Answer>>> {
    record(cell, |m| {
        let (bytes, is_read) = match m.answer? {
            Ok(Reply::Read(reply)) => (reply.encoded_len(), true),
            Ok(Reply::ReadDir(reply)) => (reply.encoded_len(), true),
            Ok(Reply::KeepAlive(reply)) => (reply.encoded_len(), false),
            _ => return None,
        };
        let asks_to_cache = match m.request {
            Request::GetContentsAndStat(read) | Request::GetStat(read) => read.tenure != 0,
            Request::ReadDir(read) => read.tenure != 0,
            _ => false,
        };
        Some(Answer { caller: m.caller.to_owned(), bytes, is_read, asks_to_cache })
    })
}

/// How many reads the process `caller` has made, and how many bytes it has been sent.
fn cost(answers: &Mutex<Vec<Answer>>, caller: &str) -> (usize, usize) {
    let answers = answers.lock();
    let own = || answers.iter().filter(|answer| answer.caller == caller);
    (own().filter(|answer| answer.is_read).count(), own().map(|answer| answer.bytes).sum())
}

async fn fill(writer: &Client, directory: &str, children: usize, value: &str) {
    writer.mkdir_all(directory).await.unwrap();
    let paths = Vec::from_iter((0..children).map(|number| format!("{directory}/m{number:04}")));
    for paths in paths.chunks(256) {
        let written = join_all(paths.iter().map(|path| writer.put(path, value))).await;
        assert!(written.iter().all(Result::is_ok));
    }
}

/// Describes the changes that come before a quiet second.
async fn drain(cell: &Cell, membership: &mut Membership) -> Vec<String> {
    let mut heard = Vec::new();
    while let Some(changes) = cell.within(secs(1), membership.changes()).await {
        heard.extend(changes.unwrap().into_iter().map(|change| match change {
            MemberChange::Joined(member) => format!("+{}", member.name),
            MemberChange::Changed(member) => format!("~{}", member.name),
            MemberChange::Left(member) => format!("-{}", member.name),
            other => panic!("{other:?}"),
        }));
    }
    heard
}

async fn entries(copy: &DirectoryCopy, reader: &Client) -> Result<Vec<Entry>, Error> {
    copy.read(reader, |children| children.iter().cloned().collect()).await
}

fn lists_contents(message: &Message<'_>) -> bool {
    message.answer.is_none()
        && matches!(message.request, Request::ReadDir(read) if read.with_contents && read.since.is_none())
}

#[test]
fn a_change_costs_a_reader_no_more_in_a_large_directory_than_in_a_small_one() {
    once(async |cell| {
        let (writer, _) = writer(&cell).await;
        let answers = record_answers(&cell);
        for size in [10, LARGE] {
            let directory = format!("/svc{size}");
            fill(&writer, &directory, size, "10.0.0.7:8080").await;
            let names = [0, 1, 2].map(|number| format!("c{size}-{number}"));
            let mut followers = Vec::new();
            for (name, way) in names.iter().zip([DIRECT, "p0", "p0"]) {
                let user = User::new(&cell, name, way).await;
                followers.push(Registry::new(&user, &directory).follow().await.unwrap());
            }
            let file = format!("{directory}/new");
            for (value, expected, reads) in
                [(Some("a"), "+new", 1), (Some("b"), "~new", 1), (None, "-new", 0)]
            {
                answers.lock().clear();
                match value {
                    Some(value) => drop(writer.put(&file, value).await.unwrap()),
                    None => writer.delete(&file).await.unwrap(),
                }
                for (follower, name) in followers.iter_mut().zip(&names) {
                    assert_eq!(drain(&cell, follower).await, [expected]);
                    assert_eq!(follower.members().len(), size + reads);
                    let (made, bytes) = cost(&answers, name);
                    println!("{expected} among {size}: {made} reads, {bytes} bytes");
                    assert!(made == reads && bytes < 1024, "{made} reads, {bytes} bytes");
                }
                assert!(cost(&answers, "p0").0 <= 2 * reads);
                assert!(!answers.lock().iter().any(|it| it.asks_to_cache && it.caller != "p0"));
            }
            drop(followers);

            let name = format!("copier{size}");
            let reader = User::new(&cell, &name, "p0").await;
            let copy = DirectoryCopy::new(&directory).unwrap().contents(true);
            assert_eq!(entries(&copy, &reader).await.unwrap().len(), size);
            answers.lock().clear();
            writer.put(&file, "a").await.unwrap();
            for _ in 0..5 {
                assert_eq!(entries(&copy, &reader).await.unwrap().len(), size + 1);
            }
            for caller in [&name, "p0"] {
                let (made, bytes) = cost(&answers, caller);
                println!("a copy of {size}, {caller}: {made} reads, {bytes} bytes");
                assert!(made == 2 && bytes < 1024, "{caller}: {made} reads, {bytes} bytes");
            }
        }
    });
}

#[test]
fn a_member_that_only_the_first_listing_saw_does_not_stay() {
    both_ways(async |cell, way| {
        let (writer, _) = writer(&cell).await;
        writer.mkdir("/svc").await.unwrap();
        let registry = Registry::new(&*User::new(&cell, "c", way).await, "/svc");
        let listing = cell.network().intercept(|m| m.caller == "c" && lists_contents(m));
        let mut follow = pin!(registry.follow());
        run_until(&mut follow, listing.wait_for_message()).await;
        writer.put("/svc/brief", "").await.unwrap();
        listing.release();
        let mut membership = follow.await.unwrap();
        writer.delete("/svc/brief").await.unwrap();
        cell.sleep(MOMENT).await;
        drain(&cell, &mut membership).await;
        assert_eq!(membership.members().len(), 0);
    });
}

#[test]
fn a_follower_ends_on_the_last_state_through_lost_reads_a_fail_over_and_a_new_directory() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let directory = directory(&cell, 0, 0);
        let child = |name| format!("{directory}/{name}");
        let user = User::new(&cell, "c", way).await;
        let mut membership = Registry::new(&user, &directory).follow().await.unwrap();

        let read = cell.network().intercept(|m| m.caller == "c" && m.asks("GetContentsAndStat"));
        writer.put(&child("a"), "1").await.unwrap();
        still_waits(&cell, MOMENT, membership.changes()).await;
        read.wait_for_message().await;
        read.stop_catching();
        assert_eq!(drain(&cell, &mut membership).await, ["+a"]);

        let leadership = Election::new(&writer, &child("lead")).campaign("x").await.unwrap();
        writer.mkdir(&child("sub")).await.unwrap();
        assert_eq!(drain(&cell, &mut membership).await, ["+lead"]);
        leadership.resign().await.unwrap();
        assert_eq!(drain(&cell, &mut membership).await, ["-lead"]);

        cell.network().cut_both_ways("c", "*");
        for path in [&file, &child("a"), &child("lead"), &child("sub"), &directory] {
            writer.delete(path).await.unwrap();
        }
        writer.put(&child("a"), "2").await.unwrap();
        writer.put(&child("b"), "3").await.unwrap();
        fail_over(&cell, 0).await;
        cell.network().heal_both_ways("c", "*");
        for _ in 0..20 {
            drain(&cell, &mut membership).await;
        }
        let members = Registry::new(&writer, &directory).members().await.unwrap();
        assert_eq!((members.len(), Vec::from_iter(membership.members())), (2, members));
    });
}

#[test]
fn a_listing_that_is_interrupted_goes_on_from_its_last_page() {
    once(async |cell| {
        let (writer, _) = writer(&cell).await;
        let user = User::new(&cell, "c", DIRECT).await;
        let mut watch = user.watch("/svc").await.unwrap();
        fill(&writer, "/svc", LARGE, "").await;
        let starts = |m: &Message<'_>| match m.request {
            Request::ReadDir(read) if m.answer.is_none() => Some(read.after.is_empty()),
            _ => None,
        };
        let pages = record(&cell, starts);
        let second_page = cell.network().intercept(move |m| starts(m) == Some(false));
        watch.next().await.unwrap();
        run_until(watch.next(), second_page.wait_for_message()).await;
        second_page.stop_catching();
        watch.next().await.unwrap();
        assert_eq!(watch.children().count(), LARGE);
        assert_eq!(pages.lock().iter().filter(|&&is_first| is_first).count(), 1);
    });
}

#[test]
fn readers_notice_changes_to_the_acls_of_children() {
    both_ways(async |cell, way| {
        let (admin, _) = admin(&cell).await;
        fill(&admin, "/svc", 3, "").await;
        let bob = principal(&cell, "bob", way).await;
        let mut membership = Registry::new(&bob, "/svc").follow().await.unwrap();
        let copy = DirectoryCopy::new("/svc").unwrap().contents(true);
        let readable = async || {
            let entries = entries(&copy, &bob).await.unwrap();
            entries.iter().filter(|entry| entry.contents.is_some()).count()
        };
        assert_eq!(readable().await, 3);

        admin.set_acl("/svc/m0001", AclChange::new().read("team")).await.unwrap();
        assert_eq!(readable().await, 2);
        assert_eq!(drain(&cell, &mut membership).await, ["-m0001"]);

        // An edit of an ACL file has no event, so a follower notices it with the next change.
        admin.put("/acl/team", "bob").await.unwrap();
        assert_eq!(readable().await, 3);
        admin.put("/svc/m0000", "1").await.unwrap();
        assert_eq!(drain(&cell, &mut membership).await, ["~m0000", "+m0001"]);

        admin.put("/acl/team", "alice").await.unwrap();
        admin.put("/svc/m0000", "2").await.unwrap();
        assert_eq!(readable().await, 2);
        assert_eq!(drain(&cell, &mut membership).await, ["~m0000", "-m0001"]);

        // A file that has gone says nothing about the others that had its ACL.
        admin.put("/acl/team", "bob").await.unwrap();
        admin.set_acl("/svc/m0002", AclChange::new().read("team")).await.unwrap();
        assert_eq!(readable().await, 3);
        admin.put("/acl/team", "alice").await.unwrap();
        admin.delete("/svc/m0001").await.unwrap();
        assert_eq!(readable().await, 1);
        drain(&cell, &mut membership).await;

        admin.set_acl("/svc", AclChange::new().read("team")).await.unwrap();
        assert!(is_denied(entries(&copy, &bob).await));
        assert!(is_denied(membership.changes().await));
    });
}

#[test]
fn a_copy_is_never_stale_while_others_change_and_read_the_directory() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let directory = directory(&cell, 0, 0);
        let reader = User::new(&cell, "c", way).await;
        let copy = DirectoryCopy::new(&directory).unwrap().contents(true);
        let check = async || {
            let expected = writer.uncached().list_with_contents(&directory).await;
            assert_eq!(entries(&copy, &reader).await, expected);
        };
        let other_reader = async |pause| loop {
            drop(entries(&copy, &reader).await);
            cell.sleep(pause).await;
        };
        let script = async {
            let listings = record(&cell, |m| (m.caller == "c" && lists_contents(m)).then_some(()));
            for step in 0..60 {
                let path = format!("{directory}/{}", step % 7);
                match step % 4 {
                    0 => drop(writer.delete(&path).await),
                    1 => {
                        let leadership = Election::new(&writer, &path).campaign("x").await.unwrap();
                        check().await;
                        leadership.resign().await.unwrap();
                    }
                    _ => drop(writer.put(&path, step.to_string()).await.unwrap()),
                }
                check().await;
            }
            assert_eq!(listings.lock().len(), 1);
            fail_over(&cell, 0).await;
            writer.put(&file, "after the fail-over").await.unwrap();
            check().await;
            for entry in writer.list(&directory).await.unwrap() {
                writer.delete(&format!("{directory}/{}", entry.name)).await.unwrap();
            }
            writer.delete(&directory).await.unwrap();
            check().await;
            writer.put(&format!("{directory}/again"), "").await.unwrap();
            check().await;
        };
        run_until(join_all([ms(3), ms(17)].map(&other_reader)), script).await;
    });
}

#[test]
fn a_copy_catches_up_with_more_changes_than_fit_in_a_page() {
    once(async |cell| {
        let (writer, _) = writer(&cell).await;
        let reader = User::new(&cell, "c", PROXIED).await;
        let copy = DirectoryCopy::new("/svc").unwrap().contents(true);
        for (children, value) in [(1, "a".into()), (8, "b".repeat(200_000)), (LARGE, "c".into())] {
            fill(&writer, "/svc", children, &value).await;
            assert!(
                entries(&copy, &reader).await == writer.uncached().list_with_contents("/svc").await
            );
        }
    });
}

#[test]
fn a_directory_that_is_too_large_for_its_copy_is_not_listed_again_until_it_fits() {
    once(async |cell| {
        let (writer, _) = writer(&cell).await;
        let reader = User::new(&cell, "c", PROXIED).await;
        let copy = DirectoryCopy::new("/svc").unwrap().contents(true).max_bytes(50_000);
        let value = "x".repeat(1000);
        fill(&writer, "/svc", 10, &value).await;
        assert_eq!(entries(&copy, &reader).await.unwrap().len(), 10);
        let listings = record(&cell, |m| (m.caller == "c" && lists_contents(m)).then_some(()));
        for children in [60, 100] {
            fill(&writer, "/svc", children, &value).await;
            assert!(matches!(entries(&copy, &reader).await, Err(Error::Limit(_))));
            assert!(copy.memory_bytes() < 60_000);
        }
        assert_eq!(listings.lock().len(), 0);
        fill(&writer, "/svc", 100, "").await;
        assert_eq!(entries(&copy, &reader).await.unwrap().len(), 100);
    });
}
