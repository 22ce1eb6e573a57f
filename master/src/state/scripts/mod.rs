//! Runs the scripts in `master/testdata/state/`, whose README lists their commands.
//!
//! After each command the invariants are checked, and a second state is loaded from the records
//! written so far, which must equal the live one.

mod changes;
mod commands;
mod damage;
mod describe;
mod harness;

use harness::Harness;

#[test]
fn the_scripts_get_their_recorded_answers() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/state");
    rimlock_script::run_folder(folder, Harness::new, Harness::run);
}
