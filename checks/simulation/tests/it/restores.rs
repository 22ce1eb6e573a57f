//! A restored cell's wait for the old cell's holders.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::join;
use parking_lot::Mutex;
use rimlock_client::{LockOptions, Mode};
use rimlock_proto::Level;

use crate::support::*;

/// The default `--max-lease`, and 2 s.
const WAIT: Duration = secs(62);
/// The master's clock may be fast.
const AT_LEAST: Duration = ms(62_000 * 98 / 100);

/// An older `init` forms a cell at the first level.
fn restored<F>(script: impl FnOnce(Arc<Cell>, &'static str) -> F + Copy + Send + 'static)
where
    F: Future<Output = ()> + Send + 'static,
{
    for (level, way) in [(Level::FIRST, DIRECT), (Level::CURRENT, PROXIED)] {
        planned(Plan { restored: true, level, ..Plan::new(0) }, move |cell| script(cell, way));
    }
}

#[test]
fn no_lock_of_any_kind_is_granted_until_the_wait_is_over_and_all_else_works() {
    restored(async |cell, way| {
        let (writer, [file, elsewhere]) = writer(&cell).await;
        let reasons = Arc::<Mutex<Vec<String>>>::default();
        let hear = reasons.clone();
        let builder = cell.client(&cell.start_process("c"), way);
        let user =
            builder.on_wait(move |why| hear.lock().push(why.into())).connect().await.unwrap();
        drop(user.open(&format!("{file}.member"), ephemeral()).await.unwrap());
        assert_eq!(writer.text(&file).await, "old");

        let shared = LockOptions::new().mode(Mode::Shared);
        for options in [LockOptions::new(), shared.clone()] {
            let refusal = user.lock_with(&file, options.wait(false)).await.unwrap_err();
            assert!(matches!(&refusal, Error::Busy(why) if why.contains("restored")), "{refusal}");
        }
        let granted_at = async |path, options| {
            let _lock = user.lock_with(path, options).await.unwrap();
            cell.now()
        };
        let times = join!(granted_at(&file, LockOptions::new()), granted_at(&elsewhere, shared));
        for time in <[_; 2]>::from(times) {
            assert!((AT_LEAST..WAIT + MOMENT).contains(&time), "{time:?}");
        }
        let first = reasons.lock()[0].clone();
        let says_how_long = (57..=60).any(|left| first.contains(&format!("{left} s more")));
        assert!(first.contains("restored from a backup") && says_how_long, "{first}");
    });
}

#[test]
fn waiters_keep_their_order_and_one_that_gave_up_gets_nothing() {
    restored(async |cell, way| {
        let path = file(&cell, 0, 0);
        let quitter = User::new(&cell, "quitter", way).await;
        let first = User::new(&cell, "a", way).await;
        let second = User::new(&cell, "b", way).await;
        let refusal = quitter.with_timeout(secs(5)).lock(&path).await;
        assert!(matches!(refusal, Err(Error::Busy(_))), "{refusal:?}");
        let mut first = pin!(first.lock(&path));
        still_waits(&cell, secs(3), &mut first).await;
        let mut second = pin!(second.lock(&path));
        run_until(&mut second, first).await.unwrap().release().await.unwrap();
        cell.within(MOMENT, second).await.unwrap().unwrap().release().await.unwrap();
    });
}

#[test]
fn the_wait_goes_on_through_fail_overs_and_restarts_and_does_not_come_back() {
    restored(async |cell, way| {
        let path = file(&cell, 0, 0);
        let log = &cell.logs()[0];
        let restart_all = async || {
            for server in 0..3 {
                log.checkpoint(server);
                cell.kill_server(server, Crash::Closed);
            }
            cell.sleep(secs(10)).await;
            for server in 0..3 {
                cell.start_server(server);
            }
        };
        cell.sleep(secs(20)).await;
        fail_over(&cell, 0).await;
        cell.sleep(secs(20)).await;
        restart_all().await;
        let user = User::new(&cell, "c", way).await;
        user.take(&path).await.release().await.unwrap();
        let waited = cell.now() - secs(10);
        assert!((AT_LEAST..WAIT + secs(3)).contains(&waited), "{waited:?}");

        restart_all().await;
        user.try_lock(&path).await.unwrap().release().await.unwrap();
    });
}
