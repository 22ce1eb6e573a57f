//! ACL files mean the same whichever editor saved them, and an ACL name must have a file.

use proptest::{
    prelude::*,
    test_runner::{RngSeed, TestRunner},
};
use rimlock_client::{Client, Connections, Error};

use crate::cell::{Dev, RUNTIME, TlsCell};

/// What one line does to the ACL file that it is in.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Effect {
    LetsAliceIn,
    Nothing,
    Refused,
}

/// Generates a line of an ACL file, with the effect that the line must have.
fn line() -> impl Strategy<Value = (Vec<u8>, Effect)> {
    let text =
        |pattern: &'static str, effect| pattern.prop_map(move |line| (line.into_bytes(), effect));
    let binary = prop::collection::vec(0x80..=0xbfu8, 1..4);
    prop_oneof![
        3 => text(r#"[ \t\xa0]{0,2}(alice|"alice"|\*)[ \t\xa0]{0,2}( # lead)?"#, Effect::LetsAliceIn),
        5 => text(r" ?(Alice|alic|alice2|malice|alice bob|a\*|\*\*|bob # alice| )", Effect::Nothing),
        3 => text(r" ?# ?(alice|\*|\PC{0,9})", Effect::Nothing),
        1 => text(r"alice,bob|alice\x00|alice #her|alice\tbob", Effect::Refused),
        1 => binary.prop_map(|bytes| ([b"alice", &*bytes].concat(), Effect::Refused)),
    ]
}

#[test]
fn a_file_lets_in_exactly_those_that_it_lists_or_is_refused_with_the_line() {
    let cell = TlsCell::start("alice");
    cell.admin("put /private hush").ok();
    cell.admin("put /acl/some bob").ok();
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
        let text = Vec::from_iter(lines.iter().map(|(bytes, _)| &bytes[..])).join(end.as_bytes());
        let last_end = if has_last_end { end.as_bytes() } else { b"" };
        let file = [mark.as_bytes(), &text, last_end].concat();
        let written = RUNTIME.block_on(admin.put("/acl/some", file));
        if let Some(index) = lines.iter().position(|(_, effect)| *effect == Effect::Refused) {
            let place = format!("/acl/some, line {}:", index + 1);
            let names_it = matches!(&written, Err(Error::Invalid(why)) if why.contains(&place));
            prop_assert!(names_it, "{:?}", written);
            return Ok(());
        }
        written?;
        let is_let_in = match RUNTIME.block_on(alice.get("/private")) {
            Err(Error::Denied(_)) => false,
            read => read?.contents == "hush",
        };
        prop_assert_eq!(is_let_in, lines.iter().any(|(_, effect)| *effect == Effect::LetsAliceIn));
        Ok(())
    });
    checked.unwrap();
}

#[test]
fn a_name_with_no_file_is_refused_and_changes_nothing() {
    let dev = Dev::start();
    dev.sh("rimlock put /pay/a 1; rimlock put /acl/pay alice; rimlock mkdir /acl/folder").ok();
    for name in ["tpyo", "folder"] {
        dev.run(&format!("acl set /pay --read pay --write {name}"))
            .fails(2, &format!("there is no ACL file /acl/{name}"));
    }
    let read_name = |path| dev.run(&format!("acl get {path} --json")).json()["read"].clone();
    assert_eq!([read_name("/pay"), read_name("/pay/a")], ["", ""]);
    dev.run("acl set /pay --read pay --no-recursive").ok();
    assert_eq!([read_name("/pay"), read_name("/pay/a")], ["pay", ""]);
    dev.run("acl set /pay --read pay").ok();
    assert_eq!(read_name("/pay/a"), "pay");
}
