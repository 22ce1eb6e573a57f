//! Runs the scripts in `master/testdata/gate/` and `master/testdata/leases/`. The README in the
//! first of these folders lists their commands.

mod calls;
mod commands;
mod describe;
mod harness;

use harness::Harness;

#[test]
fn the_gate_scripts_get_their_recorded_answers() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/gate");
    rimlock_script::run_folder(folder, Harness::new, Harness::run);
}

#[test]
fn the_lease_scripts_get_their_recorded_answers() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/leases");
    rimlock_script::run_folder(folder, Harness::new, Harness::run);
}
