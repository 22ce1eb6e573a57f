//! A change of a directory's ACL names, on its way through the tree.

use rimlock_client::{AclChange, Client, OpenOptions};

use crate::{
    access::{admin, is_denied, principal, team},
    support::*,
};

/// Fills a directory with files at three depths. Returns it, and then everything under it.
async fn tree(cell: &Cell, admin: &Client) -> (String, Vec<String>) {
    let top = directory(cell, 0, 1);
    let mut names = (0..).map(|n| format!("{top}/sub{n}"));
    let sub = names.find(|name| cell.map().of_directory(name).0 == 1).unwrap();
    let mut nodes = vec![format!("{top}/a"), format!("{sub}/b"), format!("{sub}/deep/c")];
    for file in &nodes {
        admin.put(file, "secret").await.unwrap();
    }
    nodes.extend([format!("{sub}/deep"), sub]);
    admin.put("/acl/other", "carol").await.unwrap();
    (top, nodes)
}

async fn names(admin: &Client, path: &str) -> [String; 3] {
    let acl = admin.uncached().stat(path).await.unwrap().acl;
    [acl.read, acl.write, acl.change]
}

async fn assert_names(admin: &Client, paths: &[String], expected: [&str; 3]) {
    for path in paths {
        assert_eq!(names(admin, path).await, expected, "{path}");
    }
}

fn all(name: &str) -> AclChange {
    AclChange::new().read(name).write(name).change(name)
}

#[test]
fn descendants_follow_in_each_name_that_they_shared_with_the_directory() {
    both_ways(async |cell, way| {
        let (admin, _) = admin(&cell).await;
        let (top, mut nodes) = tree(&cell, &admin).await;
        let bob = principal(&cell, "bob", way).await;
        nodes.push(format!("{top}/member"));
        let _member = bob.open(&nodes[5], ephemeral()).await.unwrap();
        let own = format!("{top}/own");
        admin.put(&own, "").await.unwrap();
        admin.put("/acl/own", "").await.unwrap();
        admin.set_acl(&own, AclChange::new().read("own")).await.unwrap();
        bob.cache(&cell, &nodes[2]).await;

        admin.set_acl(&top, team()).await.unwrap();
        assert_names(&admin, &nodes, ["team"; 3]).await;
        assert_eq!(names(&admin, &own).await, ["own", "team", "team"]);
        assert!(is_denied(bob.get(&nodes[2]).await) && is_denied(bob.delete(&nodes[2]).await));

        admin.set_acl(&own, AclChange::new().write("")).await.unwrap();
        let handle = admin.open(&top, OpenOptions::new()).await.unwrap();
        handle.set_acl(AclChange::new().write("other")).await.unwrap();
        assert_names(&admin, &nodes, ["team", "other", "team"]).await;
        assert_eq!(names(&admin, &own).await, ["own", "", "team"]);
    });
}

#[test]
fn a_directory_that_was_closed_alone_is_closed_throughout_by_the_next_change() {
    for name in ["team", "other"] {
        script(async move |cell| {
            let (admin, _) = admin(&cell).await;
            let (top, nodes) = tree(&cell, &admin).await;
            admin.set_acl(&top, team().recursive(false)).await.unwrap();
            assert_names(&admin, &nodes, [""; 3]).await;
            admin.set_acl(&top, AclChange::new().read(name)).await.unwrap();
            admin.set_acl(&top, AclChange::new().write("team")).await.unwrap();
            assert_names(&admin, &nodes, [name, "team", ""]).await;
        });
    }
}

#[test]
fn a_run_that_is_cut_short_anywhere_is_finished_by_the_next_even_for_an_outsider() {
    for changes in 1..=6 {
        once(async move |cell| {
            let (admin, _) = admin(&cell).await;
            let (top, nodes) = tree(&cell, &admin).await;
            admin.set_acl(&top, team()).await.unwrap();
            let first = principal(&cell, "alice", DIRECT).await;
            let made = record(&cell, |message| message.answers("SetACL").then_some(()));
            run_until(first.set_acl(&top, all("other")), async {
                while made.lock().len() < changes {
                    cell.sleep(ms(1)).await;
                }
            })
            .await;
            first.process.kill(Crash::Closed);

            let second = principal(&cell, "alice", PROXIED).await;
            second.set_acl(&top, all("other")).await.unwrap();
            assert_names(&admin, &nodes, ["other"; 3]).await;
            assert!(is_denied(second.list(&top).await));
        });
    }
}

#[test]
fn nodes_that_are_created_during_the_change_get_the_new_names() {
    script(async |cell| {
        let (admin, _) = admin(&cell).await;
        let (top, nodes) = tree(&cell, &admin).await;
        let alice = principal(&cell, "alice", DIRECT).await;
        let mut created = Vec::new();
        let create = async {
            for n in 0.. {
                for parent in [&top, &nodes[4], &format!("{top}/new{n}")] {
                    let path = format!("{parent}/file{n}");
                    alice.put(&path, "").await.unwrap();
                    created.push(path);
                }
            }
        };
        run_until(create, admin.set_acl(&top, team())).await.unwrap();
        assert!(created.len() > 3);
        assert_names(&admin, &created, ["team"; 3]).await;
    });
}

#[test]
fn what_the_caller_may_not_change_is_reported_and_left_for_an_admin_to_finish() {
    let ways_to_bar: [fn(AclChange, &'static str) -> AclChange; 2] =
        [AclChange::change, AclChange::read];
    for barred in ways_to_bar {
        script(async move |cell| {
            let (admin, _) = admin(&cell).await;
            let (top, nodes) = tree(&cell, &admin).await;
            let alice = principal(&cell, "alice", DIRECT).await;
            admin.set_acl(&nodes[3], barred(AclChange::new(), "other")).await.unwrap();
            let closing = AclChange::new().write("team");
            let refusal = alice.set_acl(&top, closing.clone()).await.unwrap_err();
            assert!(matches!(&refusal, Error::Denied(why) if why.contains(&nodes[3])), "{refusal}");
            assert_eq!(names(&admin, &nodes[1]).await, ["", "team", ""]);
            assert_eq!(names(&admin, &top).await, [""; 3]);

            admin.set_acl(&top, closing).await.unwrap();
            assert_eq!(names(&admin, &nodes[2]).await[1], "team");
        });
    }
}

#[test]
fn a_caller_that_may_not_change_the_directory_changes_nothing_under_it() {
    script(async |cell| {
        let (admin, _) = admin(&cell).await;
        let (top, nodes) = tree(&cell, &admin).await;
        admin.set_acl(&top, AclChange::new().change("team").recursive(false)).await.unwrap();
        let bob = principal(&cell, "bob", DIRECT).await;
        assert!(is_denied(bob.set_acl(&top, AclChange::new().read("other")).await));
        assert_names(&admin, &nodes, [""; 3]).await;
    });
}

#[test]
fn the_names_of_the_root_never_reach_the_acl_files() {
    script(async |cell| {
        let (admin, files) = admin(&cell).await;
        admin.set_acl("/", team()).await.unwrap();
        assert_names(&admin, &files, ["team"; 3]).await;
        let alice = principal(&cell, "alice", DIRECT).await;
        assert!(is_denied(alice.put("/acl/team", "*").await));
        assert!(is_denied(alice.put("/acl/new", "*").await));
    });
}
