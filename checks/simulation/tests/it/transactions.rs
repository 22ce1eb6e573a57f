//! Transactions and sequential names, with lost answers, caches, ACLs and an older feature level.

use std::pin::pin;

use futures_util::future::join_all;
use rimlock_client::{
    AclChange, DeleteOptions, MAX_TRANSACTION_STEPS, SequentialOptions, Status, Step,
    TransactOptions, tree::Tree,
};
use rimlock_proto::{Level, v1};

use crate::{
    access::{admin, principal, team},
    retries::answer_lost,
    support::*,
};

#[test]
fn a_transaction_whose_master_died_before_answering_has_one_effect_and_its_first_answer() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let other = format!("{file}2");
        let user = User::new(&cell, "c", way).await;
        let commit = user.transact([Step::put(&file, "mine"), Step::put(&other, "").if_absent()]);
        let committed = answer_lost(&cell, "Transact", commit, writer.put(&file, "later")).await;
        let created = user.stat(&other).await.unwrap();
        assert_eq!(committed.unwrap().generation, Some(created.content_generation));
        assert_eq!(user.text(&file).await, "later");
    });
}

#[test]
fn a_sequential_file_whose_master_died_before_answering_is_created_once() {
    both_ways(async |cell, way| {
        let queue = directory(&cell, 0, 0);
        let prefix = format!("{queue}/");
        let user = User::new(&cell, "c", way).await;
        user.mkdir(&queue).await.unwrap();
        let create = user.put_sequential(&prefix, "job");
        let file = answer_lost(&cell, "CreateSequential", create, async {}).await.unwrap();
        let names =
            user.list(&queue).await.unwrap().into_iter().map(|it| prefix.clone() + &it.name);
        assert_eq!(Vec::from_iter(names), [file.path]);
    });
}

#[test]
fn an_ephemeral_sequential_file_whose_caller_gave_up_is_deleted() {
    both_ways(async |cell, way| {
        let queue = directory(&cell, 0, 0);
        let prefix = format!("{queue}/");
        let user = User::new(&cell, "c", way).await;
        user.mkdir(&queue).await.unwrap();
        let reply = cell.network().intercept(|m| m.caller == "c" && m.answers("CreateSequential"));
        let open = user.open_sequential(&prefix, "", SequentialOptions::new());
        run_until(open, reply.wait_for_message()).await;
        assert_eq!(user.list(&queue).await.unwrap().len(), 1);
        reply.release();
        cell.sleep(MOMENT).await;
        assert_eq!(user.list(&queue).await.unwrap(), []);
    });
}

#[test]
fn every_cached_file_and_absence_that_a_transaction_changes_is_dropped_first() {
    both_ways(async |cell, way| {
        let (writer, [written, _]) = writer(&cell).await;
        let [deleted, created] = ["deleted", "created"].map(|name| format!("{written}-{name}"));
        writer.put(&deleted, "").await.unwrap();
        let user = User::new(&cell, "c", way).await;
        for path in [&written, &deleted, &created] {
            drop(user.get(path).await);
            user.cache(&cell, path).await;
        }
        let steps =
            [Step::put(&written, "new"), Step::delete(&deleted), Step::put(&created, "new")];
        user.process.pause();
        let mut commit = pin!(writer.transact(steps));
        still_waits(&cell, secs(1), &mut commit).await;
        user.process.resume();
        commit.await.unwrap();
        assert_eq!([user.text(&written).await, user.text(&created).await], ["new", "new"]);
        assert!(!user.exists(&deleted).await.unwrap());
    });
}

#[test]
fn each_step_needs_its_own_right_and_a_refusal_tells_nothing_of_the_conditions() {
    both_ways(async |cell, way| {
        let (admin, [guarded, _]) = admin(&cell).await;
        let [open, readable] = ["open", "readable"].map(|name| format!("{guarded}-{name}"));
        admin.set_acl(&guarded, team()).await.unwrap();
        admin.put(&readable, "").await.unwrap();
        admin.set_acl(&readable, AclChange::new().write("team")).await.unwrap();
        let alice = principal(&cell, "alice", way).await;
        let bob = principal(&cell, "bob", way).await;
        for second in [
            Step::put(&guarded, "his"),
            Step::check(&guarded).if_generation(1),
            Step::delete(&readable),
        ] {
            let failed = bob.transact([Step::put(&open, "his"), second]).await.unwrap_err();
            assert!(matches!(failed.error, Error::Denied(_)) && failed.step == Some(1), "{failed}");
        }
        assert!(cell.history().node(&open).is_none());
        bob.transact([Step::put(&open, "his"), Step::check(&readable)]).await.unwrap();
        alice.transact([Step::put(&guarded, "hers"), Step::delete(&readable)]).await.unwrap();
        for (path, author) in [(&open, "bob"), (&guarded, "alice")] {
            assert_eq!(admin.stat(path).await.unwrap().changed_by.as_deref(), Some(author));
        }

        let queue = directory(&cell, 0, 0);
        admin.set_acl(&queue, team()).await.unwrap();
        let prefix = format!("{queue}/job-");
        assert!(matches!(bob.put_sequential(&prefix, "").await, Err(Error::Denied(_))));
        assert_eq!(alice.put_sequential(&prefix, "").await.unwrap().stat.acl.write, "team");
    });
}

#[test]
fn a_cell_at_the_first_level_refuses_both_calls_until_its_level_has_risen() {
    planned(Plan { level: Level::FIRST, ..Plan::new(0) }, async |cell| {
        let user = User::new(&cell, "c", PROXIED).await;
        let refusal = user.transact([Step::put("/f", "")]).await.unwrap_err().error;
        assert!(matches!(&refusal, Error::Invalid(why) if why.contains("level 2")), "{refusal}");
        assert_eq!(user.put_sequential("/job-", "").await.unwrap_err(), refusal);
        (0..3).for_each(|server| cell.raise_level(server));
        cell.sleep(secs(2)).await;
        user.transact([Step::put("/f", "")]).await.unwrap();
    });
}

#[test]
fn a_tree_has_the_whole_of_a_transaction_that_came_between_two_pages_of_a_listing() {
    once(async |cell| {
        let (writer, _) = writer(&cell).await;
        let big = directory(&cell, 0, 1);
        let paths = Vec::from_iter((0..MAX_TRANSACTION_STEPS).map(|n| format!("{big}/{n:05}")));
        writer.transact(paths.iter().map(|path| Step::put(path, [0; 300]))).await.unwrap();
        let user = User::new(&cell, "c", PROXIED).await;
        let page = cell.network().intercept(|m| m.caller == "c" && m.answers("ReadDir"));
        let mut list = pin!(Tree::read(&user, &big, |_| {}));
        run_until(&mut list, page.wait_for_message()).await;
        let [first, .., last] = &paths[..] else { unreachable!() };
        writer.transact([Step::put(first, "new"), Step::put(last, "new")]).await.unwrap();
        let calls = record(&cell, |m| (m.caller == "c" && m.asks("ReadDir")).then_some(()));
        page.release();
        let tree = list.await.unwrap();
        assert!(!calls.lock().is_empty(), "the listing has only one page");
        assert_eq!(tree.get("00000").unwrap(), tree.get("09999").unwrap());
    });
}

#[test]
fn nobody_else_gets_a_lock_whose_node_was_deleted_while_its_holder_takes_it_for_safe() {
    both_ways(async |cell, way| {
        let (writer, [path, _]) = writer(&cell).await;
        let holder = User::new(&cell, "c", way).await;
        let lock = holder.take(&path).await;
        let sequencer = lock.sequencer().clone();
        writer.delete_with(&path, DeleteOptions::new().sequencer(sequencer)).await.unwrap();
        let mut next = pin!(writer.take(&path));
        still_waits(&cell, LEASE, &mut next).await;
        fail_over(&cell, 0).await;
        still_waits(&cell, LEASE, &mut next).await;
        assert_eq!(lock.status(), Status::Safe);
        lock.release().await.unwrap();

        let lock = cell.within(MOMENT, next).await.unwrap();
        let options = TransactOptions::new().sequencer(lock.sequencer().clone());
        holder.transact_with([Step::delete(&path)], options).await.unwrap();
        cell.network().cut_both_ways("writer", "*");
        let _next = holder.take(&path).await;
        assert_ne!(lock.status(), Status::Safe);
    });
}

#[test]
fn transactions_that_all_shrink_one_file_do_not_grow_a_full_partition() {
    let mut plan = Plan::new(0);
    plan.master.max_partition_bytes = 1 << 20;
    planned(plan, async |cell| {
        let user = User::new(&cell, "c", DIRECT).await;
        let contents = vec![0; 200_000];
        let mut filled = 0;
        while user.put(&format!("/full/{filled}"), &contents).await.is_ok() {
            filled += 1;
        }
        let generation = user.stat("/full/0").await.unwrap().content_generation;
        for (shrink, allowed) in
            [(Step::put("/full/0", ""), 0), (Step::put("/full/0", "").if_generation(generation), 1)]
        {
            let grow = |n| Step::put(format!("/full/new{n}"), &contents[1000..]);
            let results = join_all((0..20).map(|n| user.transact([shrink.clone(), grow(n)]))).await;
            assert_eq!(results.iter().flatten().count(), allowed);
        }
    });
}

#[test]
fn a_transaction_with_too_many_steps_or_acl_names_is_refused() {
    both_ways(async |cell, way| {
        let (admin, _) = admin(&cell).await;
        let alice = principal(&cell, "alice", way).await;
        let steps = vec![v1::Step::default(); MAX_TRANSACTION_STEPS + 1];
        let request = Request::Transact(v1::TransactRequest { steps, ..Default::default() });
        let refusal = send(&alice.process, &way[..2], request).await.unwrap_err();
        assert_eq!(refusal.message, "a transaction has at most 10,000 steps");

        let paths = Vec::from_iter((0..=256).map(|n| format!("/many/{n}")));
        admin.transact(paths.iter().map(|path| Step::put(path, ""))).await.unwrap();
        admin.transact((0..=256).map(|n| Step::put(format!("/acl/{n}"), "alice"))).await.unwrap();
        for (n, path) in paths.iter().enumerate() {
            admin.set_acl(path, AclChange::new().write(n.to_string())).await.unwrap();
        }
        let refusal = alice.transact(paths.iter().map(Step::delete)).await.unwrap_err().error;
        assert!(matches!(refusal, Error::Limit(_)), "{refusal}");
        alice.transact(paths[1..].iter().map(Step::delete)).await.unwrap();
    });
}
