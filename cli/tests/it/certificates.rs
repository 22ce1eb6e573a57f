//! Certificates in the forms that users have them, and what becomes of a connection when its
//! certificate is no longer valid.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::PermissionsExt,
    time::{Duration, SystemTime},
};

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair, date_time_ymd};
use rimlock_transport::{net::Dialer, tls::Tls};
use tokio::task::JoinHandle;

use crate::{
    cell::{RUNTIME, User, free_address},
    process::{Process, until},
};

const DAY: i64 = 86_400;

/// Returns a user whose folder has the authority `ca`, and certificates from it in `server` and
/// `admin`.
fn keys() -> User {
    let keys = User::of(&free_address());
    keys.sh("rimlock certs init ca
             rimlock certs issue ca rimlock-server --out server --host 127.0.0.1
             rimlock certs issue ca rimlock-admin --out admin")
        .ok();
    keys
}

fn start_server(keys: &User, options: &str) -> Process {
    let listen = &keys.endpoints;
    let mut server =
        keys.start(&format!("master --data d --listen {listen} --tls server {options}"));
    server.expect("listening on");
    server
}

/// Describes a server's certificate that is valid between these numbers of seconds from now.
fn valid(from: i64, to: i64) -> CertificateParams {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let at = |offset| {
        date_time_ymd(1970, 1, 1) + Duration::from_secs(now.checked_add_signed(offset).unwrap())
    };
    let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
    params.distinguished_name.push(DnType::CommonName, "rimlock-server");
    params.not_before = at(from);
    params.not_after = at(to);
    params
}

/// Has `ca` sign `params` for a new key, and puts all three files in `folder`.
fn issue(keys: &User, folder: &str, params: &CertificateParams) {
    let authority = keys.read("ca/ca.crt");
    let signer = KeyPair::from_pem(&keys.read("ca/ca.key")).unwrap();
    let issuer = Issuer::from_ca_cert_pem(&authority, signer).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = params.signed_by(&key, &issuer).unwrap().pem();
    let folder = keys.file(folder);
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("ca.crt"), authority).unwrap();
    fs::write(folder.join("tls.key"), key.serialize_pem()).unwrap();
    fs::write(folder.join("tls.crt"), certificate).unwrap();
}

/// Opens an idle connection with the files in `folder`. The task ends when the connection does, and
/// returns the cause.
fn connect(keys: &User, folder: &str) -> JoinHandle<String> {
    let dialer = Dialer(Some(Tls::load(&keys.file(folder), None).unwrap()));
    let server = keys.endpoints.parse().unwrap();
    let (opener, connection) = RUNTIME.block_on(dialer.http2(&server)).unwrap();
    RUNTIME.spawn(async move {
        let ended = connection.await;
        drop(opener);
        format!("{ended:?}")
    })
}

#[track_caller]
fn await_close(connection: JoinHandle<String>) -> String {
    until("the connection to close", || connection.is_finished());
    RUNTIME.block_on(connection).unwrap()
}

fn reload_failed(http: &str) -> bool {
    let mut stream = TcpStream::connect(http).unwrap();
    write!(stream, "GET /metrics HTTP/1.0\r\nHost: {http}\r\n\r\n").unwrap();
    let mut metrics = String::new();
    stream.read_to_string(&mut metrics).unwrap();
    metrics.contains("rimlock_tls_reload_failed 1")
}

#[test]
fn an_authority_that_is_joined_on_without_a_newline_or_with_a_mark_counts() {
    let keys = keys();
    keys.sh("rimlock certs init new; rimlock certs issue new rimlock-admin --out newer
             cp ca/ca.crt newer/ca.crt")
        .ok();
    let joined =
        format!("{}\u{feff}{}", keys.read("ca/ca.crt").trim_end(), keys.read("new/ca.crt"));
    fs::write(keys.file("server/ca.crt"), joined).unwrap();
    let _server = start_server(&keys, "");
    keys.run("init --tls newer").ok();
    keys.run("stat / --tls admin").ok();
}

#[test]
fn a_certificate_is_issued_in_the_name_of_the_authority_whose_key_signs_it() {
    let keys = keys();
    keys.sh("rimlock certs init old; cat old/ca.crt ca/ca.crt >both; mv both ca/ca.crt
             rimlock certs issue ca rimlock-admin --out newer; cp ca/ca.key old/")
        .ok();
    let _server = start_server(&keys, "");
    keys.run("init --tls newer").ok();
    keys.run("certs issue old alice --out alice").fails(2, "goes with the key");
}

#[test]
fn a_certificate_that_peers_would_refuse_never_replaces_a_good_one() {
    let keys = keys();
    let http = free_address();
    let server = start_server(&keys, &format!("--http {http}"));
    keys.run("init --tls admin").ok();
    keys.sh("cp -r server good
             rimlock certs init other
             rimlock certs issue other rimlock-server --out foreign --host 127.0.0.1
             rimlock certs issue ca alice --out alices --host 127.0.0.1
             rimlock certs issue ca rimlock-server --out hostless
             rimlock certs issue ca rimlock-server --out neighbours --host db2")
        .ok();
    issue(&keys, "expired", &valid(-2 * DAY, -DAY));
    issue(&keys, "future", &valid(DAY, 2 * DAY));
    let mut server_only = valid(-DAY, DAY);
    server_only.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    issue(&keys, "server-only", &server_only);

    for (folder, cause) in [
        ("expired", "tls.crt: it expired on"),
        ("future", "tls.crt: it is not valid until"),
        ("foreign", "not signed by an authority in ca.crt"),
        ("alices", "it is alice's"),
        ("hostless", "does not allow server authentication"),
        ("neighbours", "none of the hosts of the one in use: 127.0.0.1"),
        ("server-only", "does not allow client authentication"),
    ] {
        keys.sh(&format!("cp {folder}/tls.* server/")).ok();
        keys.run("stat / --tls admin").ok();
        until(cause, || server.stderr().contains(cause));
    }
    until("the alert", || reload_failed(&http));
    keys.sh("cp good/tls.* server/").ok();
    until("the alert to end", || !reload_failed(&http));
    keys.run("stat / --tls expired").fails(2, "it expired on");
}

#[test]
fn a_certificate_that_came_early_is_used_once_it_is_valid() {
    let keys = keys();
    let tls = Tls::load(&keys.file("server"), None).unwrap();
    let early = valid(3, DAY);
    issue(&keys, "server", &early);
    let expires = early.not_after.unix_timestamp();
    until("the new certificate", || RUNTIME.block_on(tls.health()).expires == expires);
    assert!(SystemTime::now() >= early.not_before);
}

#[test]
fn a_server_and_a_proxy_come_up_when_their_files_arrive() {
    let keys = keys();
    keys.run("certs issue ca rimlock-proxy --out proxy --host 127.0.0.1").ok();
    let listen = &keys.endpoints;
    let mut server = keys.start(&format!("master --data d --listen {listen} --tls late-server"));
    let mut proxy = keys.start("proxy --listen 127.0.0.1:0 --tls late-proxy");
    for (process, name) in [(&mut server, "server"), (&mut proxy, "proxy")] {
        until("the wait", || process.stderr().contains("waiting for the TLS files"));
        keys.sh(&format!("mkdir late-{name}; cp {name}/*.crt late-{name}; : >late-{name}/tls.key"))
            .ok();
        until("the wait for the key", || process.stderr().contains("tls.key: it is empty"));
        keys.sh(&format!("cp {name}/tls.key late-{name}")).ok();
        process.expect("listening on");
    }
    keys.run("init --tls admin").ok();
    let announcer = keys.start("announce /here me --tls late-admin");
    until("the wait", || announcer.stderr().contains("waiting for the TLS files"));
    keys.sh("cp -r admin late-admin").ok();
    until("the announcement", || keys.run("stat /here --tls admin").code() == 0);

    // A service manager restarts a command after status 1, but not after wrong usage.
    keys.sh("cp admin/tls.key server/").ok();
    keys.run("master --data e --listen 127.0.0.1:0 --tls server").fails(1, "does not go with");
}

#[test]
fn a_gateway_comes_up_when_its_files_arrive() {
    let keys = keys();
    let mut gateway = keys.start("gateway --http 127.0.0.1:0 --tls late");
    until("the wait", || gateway.stderr().contains("waiting for the TLS files"));
    keys.sh("cp -r admin whole; mv whole late").ok();
    gateway.expect("http://127.0.0.1:");
}

#[test]
fn a_server_closes_a_connection_whose_certificate_expires_or_loses_its_authority() {
    let keys = keys();
    keys.sh("rimlock certs init old; rimlock certs issue old bob --out bob
             cp ca/ca.crt bob/; cat old/ca.crt >>server/ca.crt")
        .ok();
    let _server = start_server(&keys, "");
    let lasting = connect(&keys, "admin");
    let bobs = connect(&keys, "bob");
    let brief = valid(-DAY, 8);
    issue(&keys, "brief", &brief);
    await_close(connect(&keys, "brief"));
    assert!(SystemTime::now() >= brief.not_after);
    assert!(!bobs.is_finished());

    // A bad certificate of its own does not keep the server from dropping an authority.
    keys.sh("cp bob/tls.key server/; cp ca/ca.crt server/").ok();
    await_close(bobs);
    assert!(!lasting.is_finished());
}

#[test]
fn a_caller_closes_a_connection_whose_server_expires_or_loses_its_authority() {
    let keys = keys();
    keys.sh("rimlock certs init other; cp -r admin changing").ok();
    let _server = start_server(&keys, "");
    let changing = connect(&keys, "changing");
    keys.sh("cp other/ca.crt changing/").ok();
    let cause = await_close(changing);
    assert!(cause.contains("not signed by an authority in our ca.crt"), "{cause}");

    issue(&keys, "server", &valid(-DAY, 8));
    let cause = await_close(connect(&keys, "admin"));
    assert!(cause.contains("the peer's certificate has expired"), "{cause}");
}

#[test]
fn keys_are_private_whatever_the_umask_and_a_renewal_keeps_a_keys_group() {
    let keys = User::of("");
    keys.sh("umask 000; rimlock certs init ca; rimlock certs issue ca alice --out alice").ok();
    let mode = |name| fs::metadata(keys.file(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["ca", "ca/ca.key", "alice", "alice/tls.key"].map(mode),
        [0o755, 0o600, 0o755, 0o600]
    );
    for (before, after) in [(0o640, 0o640), (0o644, 0o600)] {
        keys.sh(&format!(
            "chmod {before:o} alice/tls.key; rimlock certs issue ca alice --out alice"
        ))
        .ok();
        assert_eq!(mode("alice/tls.key"), after);
    }
}
