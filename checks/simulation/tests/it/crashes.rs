//! How soon the session of a crashed client ends, and what it leaves behind.

use std::time::Duration;

use futures_util::future::join_all;

use crate::support::*;

const LOCK_DELAY: Duration = secs(5);

/// Kills a holder `after` a renewal, and returns how long its session lasts while `meanwhile` runs.
async fn session_time_after_crash(
    cell: &Cell,
    way: &str,
    crash: Crash,
    after: Duration,
    meanwhile: impl Future,
) -> Duration {
    let (rival, [path, _]) = writer(cell).await;
    let holder = User::new(cell, "c", way).await;
    let _lock = holder.lock(&path).await.unwrap();
    cell.sleep(after).await;
    holder.process.kill(crash);
    let lasted = async {
        let lasted = timed(cell, session_end(cell, &holder.session_id().unwrap())).await.1;
        (lasted, cell.now())
    };
    let meanwhile = async {
        meanwhile.await;
        std::future::pending::<()>().await;
    };
    let (lasted, ended) = run_until(meanwhile, lasted).await;
    rival.lock(&path).await.unwrap().release().await.unwrap();
    let delay = cell.now() - ended;
    assert!((LOCK_DELAY * 98 / 100..LOCK_DELAY + MOMENT).contains(&delay), "{delay:?}");
    lasted
}

#[test]
fn a_dead_clients_session_ends_within_one_lease_or_two_if_it_went_silent() {
    both_ways(async |cell, way| {
        for after in [ms(0), ms(4000), ms(7500)] {
            for (crash, most) in [(Crash::Closed, LEASE), (Crash::Silent, secs(20))] {
                let lasted = session_time_after_crash(&cell, way, crash, after, async {}).await;
                assert!(lasted < most + MOMENT, "{lasted:?} when {crash:?} after {after:?}");
            }
        }
    });
}

#[test]
fn a_client_that_dies_with_its_proxy_lasts_at_most_the_proxys_lease_more() {
    script(async |cell| {
        let proxy_dies = async {
            cell.sleep(secs(19)).await;
            cell.kill_proxy(0, Crash::Silent);
        };
        let lasted =
            session_time_after_crash(&cell, PROXIED, Crash::Silent, ms(0), proxy_dies).await;
        assert!((2 * LEASE..secs(20) + PROXY_LEASE + MOMENT).contains(&lasted), "{lasted:?}");
    });
}

#[test]
fn fail_overs_add_one_lease_however_many_there_are() {
    both_ways(async |cell, way| {
        let fail_overs = async {
            cell.sleep(secs(11)).await;
            loop {
                fail_over(&cell, 0).await;
                cell.sleep(secs(3)).await;
            }
        };
        let lasted = session_time_after_crash(&cell, way, Crash::Closed, ms(0), fail_overs).await;
        assert!((secs(22)..2 * LEASE + MOMENT).contains(&lasted), "{lasted:?}");
    });
}

#[test]
fn time_without_a_master_does_not_count() {
    both_ways(async |cell, way| {
        let outage = async {
            cell.logs()[0].ban_elections(true);
            cell.server(0).pause();
            cell.sleep(secs(30)).await;
            cell.server(0).resume();
        };
        let lasted = session_time_after_crash(&cell, way, Crash::Closed, ms(0), outage).await;
        assert!((secs(40)..secs(34) + LEASE).contains(&lasted), "{lasted:?}");
    });
}

#[test]
fn exactly_the_live_sessions_files_remain_on_every_replica() {
    script(async |cell| {
        let home = directory(&cell, 0, 0);
        let mut users = Vec::new();
        for number in 0..40 {
            let name = format!("c{number:02}");
            let way = [DIRECT, PROXIED][number % 2];
            let user = User::with(&cell, &name, way, |builder| builder.lease(secs(4))).await;
            users.push((user.open(&format!("{home}/{name}"), ephemeral()).await.unwrap(), user));
        }
        for round in 0..30 {
            let log = &cell.logs()[0];
            let server = round % 3;
            users[round * 7 % 40].1.process.kill([Crash::Closed, Crash::Silent][round / 2 % 2]);
            log.checkpoint(server);
            cell.sleep(ms(400)).await;
            if round % 4 == 0 {
                cell.kill_server(server, Crash::Closed);
                cell.start_server(server);
            }
        }
        cell.sleep(LEASE).await;
        let alive = users.iter().filter(|(_, user)| user.process.is_alive());
        let alive: Vec<_> = alive.map(|(_, user)| user.process.name()).collect();
        let reader = User::new(&cell, "reader", DIRECT).await.uncached();
        for server in 0..3 {
            cell.logs()[0].elect(server);
            let entries = reader.list(&home).await.unwrap();
            assert_eq!(entries.iter().map(|entry| &entry.name).collect::<Vec<_>>(), alive);
        }
        assert_eq!((alive.len(), cell.logs()[0].divergent_replica()), (10, None));
    });
}

#[test]
fn the_clean_up_of_many_ephemerals_is_batched_and_outlasts_a_restart() {
    for restarted in [0, 1] {
        let script = async move |cell: std::sync::Arc<Cell>| {
            let home = directory(&cell, 0, 0);
            let user = User::new(&cell, "c", DIRECT).await;
            user.mkdir(&home).await.unwrap();
            let names: Vec<_> = (0..1000).map(|number| format!("{home}/{number}")).collect();
            let handles = join_all(names.iter().map(|name| user.open(name, ephemeral()))).await;
            assert!(handles.iter().all(Result::is_ok));
            user.process.kill(Crash::Closed);
            let left = |history: &rimlock_simulation::History| {
                names.iter().filter(|name| history.node(name).is_some()).count()
            };
            let midway = cell.committed(|history| Some(left(history)).filter(|&n| n < 1000)).await;
            assert!(midway > 0, "they went in one entry");
            cell.logs()[0].checkpoint(restarted);
            cell.kill_server(restarted, Crash::Closed);
            cell.start_server(restarted);
            cell.sleep(secs(2)).await;
            assert_eq!(left(&cell.history()), 0);
            assert_eq!(cell.logs()[0].divergent_replica(), None);
        };
        Cell::run(Plan::new(0), script).unwrap();
    }
}
