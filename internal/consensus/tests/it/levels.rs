//! Tests of a cell's feature level while its servers are upgraded.

use rimlock_admin::{self as admin, MemberChange};
use rimlock_proto::{Code, Level};

use crate::{
    PLAIN,
    cell::{Cell, Site},
};

/// Returns the format of the site's data directory. The format is the first field of `identity`,
/// and takes one byte after its tag.
fn format(site: &Site) -> u32 {
    std::fs::read(site.file("identity")).unwrap()[1].into()
}

async fn upgrade(site: &mut Site) {
    site.stop().await;
    site.config.level = Level::CURRENT;
    site.start().await;
}

#[tokio::test]
async fn a_new_cell_starts_at_the_current_level() {
    let cell = Cell::new(3, 2).await;
    for site in &cell.sites {
        let map = site.describe().await.map.unwrap();
        assert_eq!((map.version, map.level), (1, Level::CURRENT.number()));
        assert_eq!(format(site), Level::CURRENT.number());
    }
}

#[tokio::test]
async fn the_level_and_the_format_rise_only_once_every_server_is_upgraded() {
    let mut cell = Cell::tuned(3, 2, |config| config.level = Level::FIRST).await;
    cell.put(1, "before", "1").await;
    upgrade(&mut cell.sites[0]).await;
    upgrade(&mut cell.sites[1]).await;

    // The loop that finishes moves also raises the level. So this change of members proves that an
    // upgraded authority has looked at every server, and has left the level as it was.
    let mut spare = Site::new();
    spare.start().await;
    let endpoints = cell.endpoints();
    for change in [MemberChange::Add(spare.endpoint()), MemberChange::Remove(spare.endpoint())] {
        admin::change_members(&PLAIN, &endpoints, &change, |_| {}).await.unwrap();
    }
    let status = cell.status_when("it is healthy", |status| status.is_healthy()).await;
    assert_eq!(status.level, Level::FIRST);
    let waited_for = Vec::from_iter(status.to_upgrade().map(|server| server.address.clone()));
    assert_eq!(waited_for, [cell.sites[2].endpoint()]);
    assert!(cell.sites.iter().all(|site| format(site) == 1));

    upgrade(&mut cell.sites[2]).await;
    let status = cell.status_when("it rises", |status| status.level == Level::CURRENT).await;
    assert_eq!(status.to_upgrade().count(), 0);
    assert!(cell.sites.iter().all(|site| format(site) == Level::CURRENT.number()));
    cell.stop().await;
    cell.start().await;
    cell.put(1, "after", "2").await;
    assert_eq!(cell.agreed(1).await.len(), 2);
}

#[tokio::test]
async fn a_server_below_the_cells_level_cannot_join() {
    let cell = Cell::new(3, 2).await;
    let mut old = Site::new();
    old.config.level = Level::FIRST;
    old.start().await;
    let add = MemberChange::Add(old.endpoint());
    let refusal = admin::change_members(&PLAIN, &cell.endpoints(), &add, |_| {}).await.unwrap_err();
    assert_eq!(refusal.code(), Code::Invalid);
    assert!(refusal.message.contains(&format!("upgrade {}", old.endpoint())), "{refusal}");
    assert_eq!(old.describe().await.map, None);
    assert_eq!(format(&old), 1);

    upgrade(&mut old).await;
    admin::change_members(&PLAIN, &cell.endpoints(), &add, |_| {}).await.unwrap();
    assert_eq!(format(&old), Level::CURRENT.number());
}
