//! Tests the recipes on a whole cell.

use std::time::Duration;

use rimlock_client::{
    Client, Error, Status, admin,
    recipes::{CachedLock, Election, Member, Registry, config},
};
use rimlock_local_cell::LocalCell;

/// Starts a cell, and connects two clients to it.
async fn start() -> (LocalCell, Client, Client) {
    let cell = LocalCell::builder().start().await.unwrap();
    let connect = async || Client::connect(cell.endpoints()).await.unwrap();
    let a = connect().await;
    let b = connect().await;
    (cell, a, b)
}

/// Waits for `future`, and fails the test if that takes a minute.
async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("it never happened")
}

/// Evicts the session of `victim`, and waits until `victim` knows.
async fn evict(victim: &Client, by: &Client) {
    let mut events = victim.session_events();
    admin::evict(by, &victim.session_id().unwrap()).await.unwrap();
    while soon(events.next()).await.is_some() {}
}

#[tokio::test(flavor = "multi_thread")]
async fn an_observer_never_takes_an_earlier_leaders_value_for_the_present_ones() {
    let (_cell, a, b) = start().await;
    let ours = Election::new(&a, "/e/x");
    let theirs = Election::new(&b, "/e//x/");
    let mut leader = theirs.observe().await.unwrap();
    assert_eq!(leader.take(), None);
    let first = ours.campaign("a").await.unwrap();
    let seen = soon(leader.changed()).await.unwrap().unwrap();
    assert_eq!(seen.value, "a");
    assert_eq!(&seen.sequencer, first.sequencer());

    let (second, resigned) = tokio::join!(theirs.win(), first.resign());
    let second = resigned.and(second).unwrap();
    assert_eq!(ours.leader().await.unwrap(), None);
    second.publish("a").await.unwrap();
    let term = second.sequencer();
    soon(leader.wait_for(|now| now.as_ref().is_some_and(|l| l.sequencer == *term))).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_and_its_observer_outlast_their_session() {
    let (_cell, a, b) = start().await;
    let registry = Registry::new(&a, "/svc/web");
    let mut members = registry.observe().await.unwrap();
    let names = |members: &Vec<Member>| Vec::from_iter(members.iter().map(|m| m.name.clone()));
    let one = registry.register("one", "1").await.unwrap();
    let instance = b.stat("/svc/web/one").await.unwrap().instance;

    evict(&a, &b).await;
    let two = Registry::new(&b, "/svc/web").register("two", "2").await.unwrap();
    let mut watch = b.watch("/svc/web/one").await.unwrap();
    while watch.stat().is_none_or(|stat| stat.instance == instance) {
        soon(watch.next()).await.unwrap();
    }
    soon(members.wait_for(|now| names(now) == ["one", "two"])).await.unwrap();

    one.withdraw().await.unwrap();
    assert!(!b.exists("/svc/web/one").await.unwrap());
    drop(two);
    soon(members.wait_for(Vec::is_empty)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_observer_reports_only_changes_to_its_members() {
    let (_cell, a, b) = start().await;
    b.put("/svc/a", "1").await.unwrap();
    let mut members = Registry::new(&a, "/svc").observe().await.unwrap();
    let values = |members: Vec<Member>| Vec::from_iter(members.into_iter().map(|m| m.value));
    assert_eq!(values(members.take()), ["1"]);
    b.put("/svc/a", "1").await.unwrap();
    b.mkdir("/svc/sub").await.unwrap();
    b.put("/svc/b", "2").await.unwrap();
    assert_eq!(values(soon(members.changed()).await.unwrap()), ["1", "2"]);

    for path in ["/svc/a", "/svc/b", "/svc/sub", "/svc"] {
        b.delete(path).await.unwrap();
    }
    soon(members.wait_for(Vec::is_empty)).await.unwrap();
    b.put("/svc", "a file").await.unwrap();
    assert!(matches!(soon(members.changed()).await, Err(Error::WrongKind(_))));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_push_leaves_the_last_good_config_in_place() {
    let (_cell, a, b) = start().await;
    let (parsed, mut seen) = tokio::sync::watch::channel(String::new());
    let parse = move |bytes: &[u8]| {
        let text = String::from_utf8_lossy(bytes);
        parsed.send_replace(text.to_string());
        text.parse::<u32>()
    };
    let mut limit = config(&a, "/limit", parse.clone()).await.unwrap();
    assert_eq!(limit.get(), None);
    b.put("/limit", "1").await.unwrap();
    assert_eq!(soon(limit.changed()).await, Ok(Some(1)));
    b.put("/limit", "many").await.unwrap();
    soon(seen.wait_for(|text| text == "many")).await.unwrap();
    assert!(matches!(config(&b, "/limit", parse).await, Err(Error::Invalid(_))));
    assert_eq!(limit.get(), Some(1));
    b.put("/limit", "2").await.unwrap();
    assert_eq!(soon(limit.changed()).await, Ok(Some(2)));
    a.close().await;
    assert_eq!(soon(limit.changed()).await, Err(Error::Closed));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cached_lock_is_kept_until_another_asks_and_never_taken_while_in_use() {
    let (_cell, a, b) = start().await;
    let cached = CachedLock::new(&a, "/l");
    let first = cached.lock().await.unwrap().sequencer().clone();
    let guard = cached.lock().await.unwrap();
    assert_eq!(*guard.sequencer(), first);

    let waiting = b.with_timeout(Duration::from_secs(3)).lock("/l").await;
    assert!(matches!(waiting, Err(Error::Busy(_))), "{waiting:?}");
    assert_eq!(guard.status(), Status::Safe);
    drop(guard);
    soon(b.lock("/l")).await.unwrap().release().await.unwrap();
    assert!(cached.lock().await.unwrap().sequencer().generation() > first.generation());
}

#[tokio::test(flavor = "multi_thread")]
async fn busy_users_of_a_cached_lock_take_turns() {
    let (_cell, a, b) = start().await;
    let take_turns = async |client| {
        let cached = CachedLock::new(client, "/l");
        let mut holds = Vec::new();
        while holds.len() < 3 {
            let guard = cached.lock().await.unwrap();
            holds.push(guard.sequencer().generation());
            holds.dedup();
            tokio::time::sleep(Duration::from_millis(1)).await;
            // Once the other client has finished, nobody asks for the lock, so no new hold would
            // come.
            if client.exists("/finished").await.unwrap() {
                break;
            }
        }
        client.put("/finished", "").await.unwrap();
        holds
    };
    let (ours, theirs) = soon(async { tokio::join!(take_turns(&a), take_turns(&b)) }).await;
    assert!(ours.len().min(theirs.len()) >= 2 && ours.iter().all(|hold| !theirs.contains(hold)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_is_a_member_only_while_it_leads() {
    let (_cell, a, b) = start().await;
    let leadership = Election::new(&a, "/db/primary").campaign("a:1").await.unwrap();
    let mut members = Registry::new(&b, "/db").observe().await.unwrap();
    assert_eq!(members.take().len(), 1);
    leadership.resign().await.unwrap();
    soon(members.wait_for(Vec::is_empty)).await.unwrap();
}
