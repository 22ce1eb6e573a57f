//! ACL files, however they were saved.

use proptest::{
    prelude::*,
    test_runner::{RngSeed, TestRunner},
};
use rimlock_client::{Client, Connections, Error};

use crate::cell::{Private, RUNTIME};

/// A line, and whether it lets alice in.
fn line() -> impl Strategy<Value = (Vec<u8>, bool)> {
    let text =
        |pattern: &'static str, admits| pattern.prop_map(move |line| (line.into_bytes(), admits));
    let binary = prop::collection::vec(0x80..=0xeeu8, 1..4);
    prop_oneof![
        1 => text(r"[ \t]{0,2}(alice|\*)[ \t]{0,2}", true),
        2 => text(r" ?(|Alice|alic|alice2|malice|alice bob|alice,bob|a\*|\*\*|alice\x00|alice # her)", false),
        1 => text(r" ?# ?(alice|\*|\PC{0,9})", false),
        1 => binary.prop_map(|bytes| ([b"alice", &*bytes].concat(), false)),
    ]
}

#[test]
fn a_file_lets_a_principal_in_exactly_when_a_whole_line_is_its_name_or_a_star() {
    let cell = Private::start("alice");
    cell.admin("put /private hush").ok();
    cell.admin("acl set /private --read some").ok();
    let [admin, alice] = ["rimlock-admin", "alice"].map(|who| {
        let connections = Connections::with_tls(cell.user.file(who), None).unwrap();
        let builder = Client::builder(&cell.user.endpoints).connections(connections);
        RUNTIME.block_on(builder.cache_bytes(0).connect()).unwrap()
    });
    let config = ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let files = ("\u{feff}?", prop::collection::vec(line(), 0..5), "\r|\n|\r\n", any::<bool>());
    let checked = TestRunner::new(config).run(&files, |(mark, lines, end, has_last_end)| {
        let text = Vec::from_iter(lines.iter().map(|line| &line.0[..])).join(end.as_bytes());
        let last_end = if has_last_end { end.as_bytes() } else { b"" };
        RUNTIME.block_on(admin.put("/acl/some", [mark.as_bytes(), &text, last_end].concat()))?;
        let is_let_in = match RUNTIME.block_on(alice.get("/private")) {
            Err(Error::Denied(_)) => false,
            read => read?.contents == "hush",
        };
        prop_assert_eq!(is_let_in, lines.iter().any(|line| line.1));
        Ok(())
    });
    checked.unwrap();
}
