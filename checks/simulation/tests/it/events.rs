//! Events that are lost, merged or sent to many watchers.

use futures_util::future::join_all;
use rimlock_client::{Event, EventKind, Watch};
use rimlock_proto::v1::notice::What;

use crate::support::*;

/// The events about nodes that come before a quiet second.
async fn drain(cell: &Cell, watch: &mut Watch) -> Vec<Event> {
    let mut events = Vec::new();
    while let Some(event) = cell.within(secs(1), watch.next()).await {
        events.push(event.unwrap());
    }
    events.retain(|e| {
        !matches!(e.kind, EventKind::Jeopardy | EventKind::Safe | EventKind::FailedOver)
    });
    events
}

fn has_event(message: &Message<'_>) -> bool {
    message.notices().iter().any(|notice| matches!(notice, What::Event(_)))
}

#[test]
fn an_event_whose_reply_was_lost_as_the_keep_alive_was_replaced_comes_again() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let watcher = User::new(&cell, "c", way).await;
        let mut watch = watcher.watch(&file).await.unwrap();
        let reply = cell.network().intercept(|m| m.caller == "c" && has_event(m));
        writer.put(&file, "new").await.unwrap();
        reply.wait_for_message().await;
        reply.stop_catching();
        still_waits(&cell, MOMENT, watch.next()).await;
        let _replaces_the_call = watcher.watch(&format!("{file}2")).await.unwrap();
        let event = cell.within(MOMENT, watch.next()).await.unwrap().unwrap();
        assert_eq!(event.kind, EventKind::ContentsChanged);
    });
}

#[test]
fn a_watcher_that_was_cut_off_through_changes_and_a_fail_over_hears_the_last_states() {
    both_ways(async |cell, way| {
        let (writer, [changed, _]) = writer(&cell).await;
        let watcher = User::new(&cell, "c", way).await;
        let recreated = format!("{changed}2");
        writer.put(&recreated, "old").await.unwrap();
        let mut watches = Vec::new();
        for path in [&changed, &recreated, &directory(&cell, 0, 0)] {
            watches.push(watcher.watch(path).await.unwrap());
        }
        cell.network().cut_both_ways("c", "*");
        cell.sleep(2 * LEASE).await;
        let last = writer.put(&changed, "new").await.unwrap();
        writer.delete(&recreated).await.unwrap();
        let new_instance = writer.put(&recreated, "old").await.unwrap();
        fail_over(&cell, 0).await;
        cell.network().heal_both_ways("c", "*");
        cell.sleep(secs(6)).await;
        let mut heard = Vec::new();
        for watch in &mut watches {
            heard.extend(
                drain(&cell, watch).await.into_iter().map(|event| (event.kind, event.stat)),
            );
        }
        let expected = [
            (EventKind::ContentsChanged, Some(last.clone())),
            (EventKind::Deleted, None),
            (EventKind::Created, Some(new_instance.clone())),
            (EventKind::ChildChanged, Some(last)),
            (EventKind::ChildRemoved, None),
            (EventKind::ChildAdded, Some(new_instance)),
        ];
        assert_eq!(heard, expected);
    });
}

#[test]
fn watchers_that_stop_reading_delay_nobody_and_get_one_merged_event() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let mut watchers = Vec::new();
        for number in 0..6 {
            let user = User::new(&cell, &format!("c{number}"), way).await;
            watchers.push((user.watch(&file).await.unwrap(), user));
        }
        // One has stopped reading its watch, and the others their sockets.
        for (_, user) in &watchers[1..] {
            user.process.pause();
        }
        let notices = record(&cell, |m| Some(m.notices().len()));
        let mut last = None;
        for _ in 0..300 {
            let (stat, took) = timed(&cell, writer.put(&file, "")).await;
            assert!(took < ms(20), "{took:?}");
            last = stat.ok();
        }
        for (_, user) in &watchers[1..] {
            user.process.resume();
        }
        cell.sleep(MOMENT).await;
        for (watch, _) in &mut watchers {
            let events = drain(&cell, watch).await;
            assert_eq!(
                events.into_iter().map(|event| event.stat).collect::<Vec<_>>(),
                [last.clone()]
            );
        }
        assert_eq!(notices.lock().iter().max(), Some(&1));
    });
}

#[test]
fn watches_that_are_dropped_leave_no_subscription_behind() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let watcher = User::new(&cell, "c", way).await;
        let names: Vec<_> = (0..600).map(|number| format!("{file}{number}")).collect();
        let mut watches = join_all(names.iter().map(|name| watcher.watch(name))).await;
        assert!(watches.iter().all(Result::is_ok));
        watches.truncate(1);
        cell.sleep(LEASE).await;
        let events = record(&cell, |m| has_event(m).then_some(()));
        join_all(names[1..].iter().step_by(7).map(|name| writer.put(name, ""))).await;
        cell.sleep(MOMENT).await;
        assert_eq!(events.lock().len(), 0);
        writer.put(&names[0], "").await.unwrap();
        assert_eq!(watches[0].as_mut().unwrap().next().await.unwrap().kind, EventKind::Created);
    });
}

#[test]
fn many_watchers_rest_between_events_and_hold_up_a_writer_only_that_long() {
    both_ways(async |cell, way| {
        let (writer, [file, _]) = writer(&cell).await;
        let mut watchers = Vec::new();
        for number in 0..100 {
            let user = User::new(&cell, &format!("c{number}"), way).await;
            watchers.push((user.watch(&file).await.unwrap(), user));
        }
        watchers[0].1.cache(&cell, &file).await;
        let rests = record(&cell, |m| match m.answer {
            Some(Ok(Reply::KeepAlive(reply))) if !reply.notices.is_empty() => {
                let invalidates = m.notices().iter().any(|n| matches!(n, What::Invalidate(_)));
                Some((invalidates, reply.rest_ms))
            }
            _ => None,
        });
        for _ in 0..3 {
            let (written, took) = timed(&cell, writer.put(&file, "new")).await;
            assert!(took < ms(20), "{took:?}");
            watchers[0].1.cache(&cell, &file).await;
            for (watch, _) in &mut watchers {
                assert_eq!(watch.next().await.unwrap().stat, written.clone().ok());
            }
        }
        let rests = rests.lock();
        assert!(rests.iter().filter(|&&(_, rest)| rest > 0).count() >= 99);
        assert!(rests.iter().all(|&(invalidates, rest)| !invalidates || rest == 0));
    });
}
