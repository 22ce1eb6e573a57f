//! Tests of forming a cell, and of keeping servers that are not members out of it.

use std::fs;

use rimlock_admin as admin;
use rimlock_proto::{
    Code, Endpoint,
    v1::{self, admin_client::AdminClient},
};
use rimlock_types::CellStatus;

use crate::{
    PLAIN,
    cell::{Cell, options},
};

/// A backup that gives each partition one record, with this value.
struct Seeds(u8);

impl admin::Seeds for Seeds {
    fn id(&self) -> u64 {
        self.0.into()
    }

    fn records(&self, map: &v1::CellMap) -> Result<Vec<Vec<v1::Record>>, rimlock_proto::Failure> {
        let record = v1::Record { key: "seed".into(), value: vec![self.0].into() };
        Ok(vec![vec![record]; map.partitions.len()])
    }
}

async fn assert_blank(cell: &Cell) {
    for site in cell.sites.iter().filter(|site| site.running.is_some()) {
        assert!(site.describe().await.map.is_none() && !site.up().server.is_ready());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn init_is_safe_to_race_and_to_repeat() {
    let cell = Cell::blank(4, |_| {}).await;
    let forwards = cell.endpoints();
    let backwards: Vec<_> = forwards.iter().rev().cloned().collect();
    let (a, b) = tokio::join!(
        admin::init(&PLAIN, &forwards, options(4)),
        admin::init(&PLAIN, &backwards, options(4))
    );
    let a = a.unwrap();
    let b = b.unwrap();
    assert!(a.cell == b.cell && a.is_available() && a.name == "rimlock");
    assert!(a.servers.len() == 4 && a.partitions.iter().all(|p| p.replicas.len() == 3));
    assert_eq!(admin::init(&PLAIN, &forwards[..1], options(4)).await.unwrap().cell, a.cell);
    let refusal = admin::init(&PLAIN, &forwards, options(8)).await.unwrap_err();
    assert!(refusal.code() == Code::Exists && refusal.message.contains("4 partitions, not 8"));
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_inits_that_share_a_server_only_one_forms_a_cell() {
    let cell = Cell::blank(5, |_| {}).await;
    let all = cell.endpoints();
    let (a, b) = tokio::join!(
        admin::init(&PLAIN, &all[..3], options(1)),
        admin::init(&PLAIN, &all[2..], options(1))
    );
    assert_ne!(a.is_ok(), b.is_ok(), "{a:?} {b:?}");
    let losers = if a.is_ok() { &cell.sites[3..] } else { &cell.sites[..2] };
    for site in losers {
        assert!(site.describe().await.map.is_none());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_init_that_reached_one_server_is_finished_by_that_server_or_by_a_repeat() {
    for repeat in [false, true] {
        let cell = Cell::blank(3, |_| {}).await;
        let server = |site: &crate::cell::Site| v1::Server {
            id: site.up().server.id().0,
            address: site.endpoint().to_string(),
        };
        let servers: Vec<_> = cell.sites.iter().map(server).collect();
        let mut client = AdminClient::new(PLAIN.channel(&cell.sites[1].endpoint()));
        let name = "half".into();
        let server = servers[1].id;
        let plan = client.plan(v1::PlanRequest { name, servers, partitions: 1, replicas: 3 });
        let map = Some(plan.await.unwrap().into_inner());
        client.enlist(v1::EnlistRequest { map, server, ..Default::default() }).await.unwrap();
        if repeat {
            assert_eq!(
                admin::init(&PLAIN, &cell.endpoints(), options(1)).await.unwrap().name,
                "half"
            );
        }
        assert_eq!(cell.status_when("it is healthy", CellStatus::is_healthy).await.name, "half");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn init_refuses_mistakes_and_changes_nothing() {
    let mut cell = Cell::blank(3, |_| {}).await;
    let all = cell.endpoints();
    let alias: Endpoint = format!("localhost:{}", all[0].port()).parse().unwrap();
    let mut too_many = options(4);
    too_many.replicas = Some(4);
    for (endpoints, options, cause) in [
        (vec![all[0].clone(), all[1].clone(), alias], options(4), "are the same server"),
        (all.clone(), options(0), "1 to 256 partitions"),
        (all.clone(), too_many, "3 servers cannot hold 4 replicas"),
        (vec![], options(4), "at least one server"),
    ] {
        let refusal = admin::init(&PLAIN, &endpoints, options).await.unwrap_err();
        assert!(refusal.code() == Code::Invalid && refusal.message.contains(cause), "{refusal}");
    }

    cell.sites[2].stop().await;
    let refusal = admin::init(&PLAIN, &all, options(4)).await.unwrap_err();
    assert!(refusal.code() == Code::Unavailable && refusal.message.contains(&all[2].to_string()));
    let silence = admin::status(&PLAIN, &all[1..]).await.unwrap_err().message;
    assert!(silence.contains(&format!("{}: it is waiting for", all[1])), "{silence}");
    assert!(silence.contains(&format!("{}: Connection refused", all[2])), "{silence}");

    let nowhere = crate::cell::Site::new();
    for (advertised, cause) in
        [(all[0].clone(), "both advertise"), (nowhere.endpoint(), "cannot reach")]
    {
        cell.sites[2].config.advertise = advertised;
        cell.sites[2].start().await;
        let refusal = admin::init(&PLAIN, &all, options(4)).await.unwrap_err();
        assert!(refusal.message.contains(cause), "{refusal}");
        assert_blank(&cell).await;
        cell.sites[2].stop().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_server_is_a_stranger() {
    let mut cell = Cell::new(3, 1).await;
    cell.sites[2].stop().await;
    fs::remove_dir_all(&cell.sites[2].config.data).unwrap();
    cell.start().await;
    cell.put(0, "k", "v").await;
    let refusal = admin::init(&PLAIN, &cell.endpoints(), options(1)).await.unwrap_err();
    assert!(refusal.code() == Code::Exists && refusal.message.contains("not one of its members"));
    let status = admin::status(&PLAIN, &cell.endpoints()).await.unwrap();
    assert!(status.servers[2].problem.as_ref().unwrap().contains("wiped"));

    // The wiped server does not count towards a quorum either.
    cell.sites[1].stop().await;
    cell.status_when("there is no master", |status| !status.is_available()).await;
    assert!(cell.sites[2].describe().await.map.is_none());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_of_another_cell_on_a_dead_members_port_changes_neither_cell() {
    let mut ours = Cell::new(3, 1).await;
    let mut theirs = Cell::new(1, 1).await;
    theirs.put(0, "theirs", "v").await;
    let their_id = admin::status(&PLAIN, &theirs.endpoints()).await.unwrap().cell.to_string();
    let dead = ours.sites[2].describe().await;
    theirs.stop().await;
    ours.sites[2].stop().await;
    ours.sites[2].config.data = theirs.sites[0].config.data.clone();
    ours.sites[2].start().await;
    let stranger = Cell { sites: ours.sites.split_off(2) };

    ours.put(0, "ours", "v").await;
    let status = admin::status(&PLAIN, &ours.endpoints()).await.unwrap();
    let names_both =
        |text: &str| text.contains(&their_id) && text.contains(&status.cell.to_string());
    assert!(names_both(status.servers[2].problem.as_ref().unwrap()));
    let mixed = [ours.endpoints(), stranger.endpoints()].concat();
    assert!(names_both(&admin::init(&PLAIN, &mixed, options(1)).await.unwrap_err().message));
    let enlist = v1::EnlistRequest { map: dead.map, server: dead.server, ..Default::default() };
    let refusal = AdminClient::new(PLAIN.channel(&mixed[2])).enlist(enlist).await.unwrap_err();
    assert!(names_both(refusal.message()));

    // The stranger's answers do not count towards our quorum.
    assert!(ours.agreed(0).await.into_keys().eq([b"ours"]));
    ours.sites[1].stop().await;
    ours.status_when("there is no master", |status| !status.is_available()).await;
    assert!(stranger.agreed(0).await.into_keys().eq([b"theirs"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_that_is_cut_short_forms_no_cell_and_leaves_nothing_to_the_next() {
    let mut cell = Cell::blank(3, |_| {}).await;
    let endpoints = cell.endpoints();
    let last = (0..3).max_by_key(|&site| cell.sites[site].up().server.id()).unwrap();
    let mut client = AdminClient::new(PLAIN.channel(&endpoints[last]));
    let part = v1::SeedPart {
        cell: 7,
        server: cell.sites[last].up().server.id().0,
        records: vec![v1::Record { key: "stale".into(), value: "v".into() }],
        ..Default::default()
    };
    let cut_short = client.seed(futures_util::stream::iter([part])).await.unwrap_err();
    assert!(cut_short.message().contains("cut short"), "{cut_short}");
    assert_blank(&cell).await;

    admin::init(&PLAIN, &endpoints, options(1)).await.unwrap();
    cell.put(0, "k", "v").await;
    cell.stop().await;
    for site in &mut cell.sites {
        site.config.checkpoint_entries = 1;
    }
    cell.start().await;
    cell.put(0, "k", "w").await;
    let saved = async || cell.sites[last].describe().await.replicas[0].trimmed > 0;
    while !saved().await {
        cell.put(0, "k", "w").await;
    }
    cell.sites[last].stop().await;
    cell.start().await;
    assert!(cell.agreed(0).await.into_keys().eq([b"k"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_restores_at_once_one_forms_the_cell_with_its_own_records() {
    let cell = Cell::blank(4, |_| {}).await;
    let all = cell.endpoints();
    let (a, b) = tokio::join!(
        admin::restore(&PLAIN, &all, options(4), &Seeds(1)),
        admin::restore(&PLAIN, &all, options(4), &Seeds(2))
    );
    assert_ne!(a.is_ok(), b.is_ok(), "{a:?} {b:?}");
    for partition in 0..4 {
        assert!(cell.agreed(partition).await.into_values().eq([vec![2 - u8::from(a.is_ok())]]));
    }
}
