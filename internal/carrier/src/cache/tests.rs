//! Tests of the cache's rules.

use std::time::Duration;

use rimlock_partition_map::Path;
use rimlock_proto::v1::{Child, ReadDirReply, ReadReply, Stat};

use super::*;
use crate::Detail;

const P: PartitionId = PartitionId(0);
const TENURE: Tenure = Tenure(7);

fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(seconds)
}

/// A grant from a grantor that knows nothing of cache terms.
fn until(seconds: u64) -> HeldLease {
    HeldLease { ends: at(seconds), cache_deadline: at(seconds), generation: None }
}

/// A grant of a long lease, with a cache term that ends at `seconds`.
fn term_until(seconds: u64, generation: u64) -> HeldLease {
    HeldLease {
        ends: at(1000),
        cache_deadline: at(seconds),
        generation: NonZeroU64::new(generation),
    }
}

fn path(text: &str) -> Path {
    Path::parse(text).unwrap()
}

fn query() -> Query {
    Query::node(path("/d/f"), Detail::Contents)
}

/// Returns a cache with a lease until 10 s, and a fetch of `query()` under way.
fn fetching() -> (Cache, Fetch) {
    let mut cache = Cache::new(1, 1 << 20, Readers::One);
    cache.extend(at(0), P, TENURE, until(10));
    let fetch = cache.begin(at(1), P, &query().key).unwrap();
    (cache, fetch)
}

/// Finishes `fetch` with a reply that has this `cache_from`. Returns whether it was stored.
fn finish(cache: &mut Cache, now: Time, fetch: Fetch, cache_from: u64) -> bool {
    let found = Found::Node(Arc::new(ReadReply { cache_from, ..ReadReply::default() }));
    let stored = cache.finish(now, fetch, &query(), &found).is_some();
    assert_eq!(stored, cache.get(now, &query()).hit().is_some());
    stored
}

#[test]
fn every_hit_checks_the_lease() {
    let (mut cache, fetch) = fetching();
    assert!(finish(&mut cache, at(1), fetch, 1));
    assert!(cache.get(at(9), &query()).hit().is_some());
    assert!(cache.get(at(10), &query()).hit().is_none());
}

#[test]
fn an_extension_after_the_deadline_empties_the_cache_first() {
    let (mut cache, fetch) = fetching();
    finish(&mut cache, at(1), fetch, 1);
    cache.extend(at(9), P, TENURE, until(12));
    assert!(cache.get(at(11), &query()).hit().is_some());
    cache.extend(at(12), P, TENURE, until(30));
    assert!(cache.get(at(12), &query()).hit().is_none());
}

#[test]
fn a_reply_that_a_later_invalidation_overtook_is_not_stored() {
    let (mut cache, fetch) = fetching();
    cache.invalidate(&query().key, TENURE, 5);
    assert!(!finish(&mut cache, at(2), fetch, 5));
}

#[test]
fn a_writes_own_invalidation_does_not_stop_its_refill() {
    let (mut cache, fetch) = fetching();
    cache.invalidate(&query().key, TENURE, 5);
    assert!(finish(&mut cache, at(2), fetch, 6));
}

#[test]
fn a_reply_is_not_stored_without_permission_or_across_a_lapse_or_a_check_in() {
    let (mut cache, fetch) = fetching();
    assert!(!finish(&mut cache, at(2), fetch, 0));

    let (mut cache, fetch) = fetching();
    cache.extend(at(11), P, TENURE, until(20));
    assert!(!finish(&mut cache, at(12), fetch, 1));

    let (mut cache, fetch) = fetching();
    cache.seal(P);
    cache.extend(at(2), P, Tenure(8), until(20));
    assert!(!finish(&mut cache, at(3), fetch, 1));
}

#[test]
fn a_listing_answers_for_the_names_that_its_page_spans() {
    let (mut cache, _) = fetching();
    let listing = Query::page(path("/d"), "b".into(), Detail::Contents);
    let child = Child {
        name: "f".into(),
        stat: Some(Stat::default()),
        contents: "x".into(),
        denied: false,
    };
    let page =
        ReadDirReply { children: vec![child], more: true, cache_from: 1, ..Default::default() };
    let fetch = cache.begin(at(1), P, &listing.key).unwrap();
    cache.finish(at(1), fetch, &listing, &Found::Page(Arc::new(page)));
    let exists = |name| {
        let found = cache.get(at(2), &Query::node(path(name), Detail::Contents)).hit()?.found;
        Some(found.into_node().unwrap().stat.is_some())
    };
    assert_eq!(["/d/b", "/d/c", "/d/f", "/d/g"].map(exists), [None, Some(false), Some(true), None]);
}

#[test]
fn the_cache_is_bounded_by_bytes() {
    let (mut cache, _) = fetching();
    let big = ReadReply { contents: vec![0; 100_000].into(), cache_from: 1, ..Default::default() };
    let big = Found::Node(Arc::new(big));
    for n in 0..100 {
        let query = Query::node(path(&format!("/{n}")), Detail::Contents);
        let fetch = cache.begin(at(1), P, &query.key).unwrap();
        cache.finish(at(1), fetch, &query, &big);
    }
    cache.store.evict_excess();
    assert_eq!(cache.seal(P).len(), 10);
}

/// Stores a reply to `query()` that is asked for and comes at `second`.
fn fill(cache: &mut Cache, second: u64, term_ms: Option<u32>) {
    let fetch = cache.begin(at(second), P, &query().key).unwrap();
    let reply = ReadReply { cache_from: 1, term_ms, ..ReadReply::default() };
    cache.finish(at(second), fetch, &query(), &Found::Node(Arc::new(reply))).unwrap();
}

/// Whether `query()` is served at `now`. A reader that takes no lock must agree.
fn is_served(cache: &Cache, now: Time) -> bool {
    let is_served = cache.get(now, &query()).hit().is_some();
    assert_eq!(cache.reader().unwrap().get(now, P, &query()).is_some(), is_served);
    is_served
}

#[test]
fn a_lapsed_entry_comes_back_only_in_the_same_tenure_and_generation() {
    for (tenure, generation, comes_back) in
        [(TENURE, 1, true), (TENURE, 2, false), (TENURE, 0, false), (Tenure(8), 1, false)]
    {
        for filled_at in [1, 15] {
            let mut cache = Cache::new(1, 1 << 20, Readers::Many);
            cache.extend(at(0), P, TENURE, term_until(12, 1));
            fill(&mut cache, filled_at, None);
            assert!(!is_served(&cache, at(20)));
            assert!(matches!(cache.get(at(20), &query()), Lookup::Lapsed));

            let passed_on = cache.lease(P).generation;
            cache.extend(at(20), P, tenure, term_until(32, generation));
            assert_eq!(is_served(&cache, at(21)), comes_back);
            assert_eq!(cache.lease(P).generation == passed_on, comes_back);
        }
    }
}

#[test]
fn no_renewal_extends_an_entrys_own_term() {
    let mut cache = Cache::new(1, 1 << 20, Readers::Many);
    cache.extend(at(0), P, TENURE, term_until(12, 1));
    fill(&mut cache, 1, Some(1000));
    cache.extend(at(1), P, TENURE, term_until(13, 1));
    let served = [979, 980].map(|ms| is_served(&cache, at(1) + Duration::from_millis(ms)));
    assert_eq!(served, [true, false]);
    assert!(matches!(cache.get(at(20), &query()), Lookup::Miss));
}

#[test]
fn an_answer_from_a_listing_has_the_term_of_the_listing() {
    let (mut cache, _) = fetching();
    let listing = Query::page(path("/d"), String::new(), Detail::Contents);
    let page = ReadDirReply { cache_from: 1, term_ms: Some(1000), ..Default::default() };
    let fetch = cache.begin(at(1), P, &listing.key).unwrap();
    cache.finish(at(1), fetch, &listing, &Found::Page(Arc::new(page)));
    assert_eq!([1, 2].map(|second| cache.get(at(second), &query()).hit().is_some()), [true, false]);
}
