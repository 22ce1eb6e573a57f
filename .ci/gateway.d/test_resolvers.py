"""unbound and dnsmasq with the manual's settings, and a gateway that listens on every address.

`.ci/gateway` runs this file in network and mount namespaces of its own. The only interface there is
loopback, so no query can leave, and the usual ports are free.
"""

import os
import re
import socket
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest

from cell import REPOSITORY, Cell, metric, run, until

# dnsmasq is the machine's resolver. Both resolvers send all but the gateway's domain to UPSTREAM.
DNSMASQ, UNBOUND, UPSTREAM = "127.0.0.1", "127.0.0.53", "127.0.0.54"
OUTSIDE = {"db.example.com": "192.0.2.5", "one.example.com": "192.0.2.1", "two.example.com": "192.0.2.2"}
SECOND_IPV6 = "fd00::53"


@pytest.fixture(scope="module", autouse=True)
def namespaces(tmp_path_factory: pytest.TempPathFactory) -> None:
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this through .ci/gateway"
    # With so small an MTU, a long answer must be sent in fragments.
    run("ip", "link", "set", "lo", "up", "mtu", "1280")
    run("ip", "address", "add", f"{SECOND_IPV6}/128", "dev", "lo")
    settings = tmp_path_factory.mktemp("etc") / "resolv.conf"
    settings.write_text(f"nameserver {DNSMASQ}\n")
    run("mount", "--no-mtab", "--bind", settings, "/etc/resolv.conf")


def manual(language: str) -> str:
    return (REPOSITORY / "docs/name-service.md").read_text().split(f"```{language}\n")[1].split("```")[0]


def ask(server: str, *question: str) -> list[str]:
    return sorted(run("dig", "-r", f"@{server}", "+short", *question).splitlines())


def start_dnsmasq(cell: Cell, address: str, settings: str) -> None:
    config = cell.folder / f"dnsmasq-{address}.conf"
    config.write_text(f"no-resolv\nno-hosts\nbind-interfaces\nlisten-address={address}\n{settings}")
    cell.start("dnsmasq", "--no-daemon", f"--conf-file={config}")


def start_unbound(cell: Cell) -> None:
    config = cell.folder / "unbound.conf"
    # With a forwarder for the root, unbound never primes the root hints. The trust anchor is a made-up
    # key for the root, which makes it validate as a distribution's unbound does.
    config.write_text(f"""
server:
    interface: {UNBOUND}
    outgoing-interface: 127.0.0.1
    do-ip6: no
    username: ""
    chroot: ""
    pidfile: ""
    directory: "{cell.folder}"
    use-syslog: no
    use-caps-for-id: yes
    private-address: 10.0.0.0/8
    trust-anchor: ". DS 1 8 2 {"00" * 32}"
    trust-anchor-signaling: no
    domain-insecure: "example.com."
forward-zone:
    name: "."
    forward-addr: {UPSTREAM}
{manual("unbound")}""")
    cell.start("unbound", "-d", "-c", config)


def is_answering(server: str) -> bool:
    command = ("dig", "-r", f"@{server}", "+short", "+tries=1", "+time=1", "one.example.com")
    return OUTSIDE["one.example.com"] in subprocess.run(command, capture_output=True, text=True, check=False).stdout


@pytest.fixture
def cell(tmp_path: Path) -> Iterator[Cell]:
    """A cell with no gateway yet."""
    with Cell(os.environ["RIMLOCK"], tmp_path) as cell:
        cell.form(1)
        yield cell


@pytest.fixture
def resolvers(cell: Cell) -> None:
    # A long TTL keeps each answer in the resolvers' caches while the next question is asked.
    cell.add_gateway("--ttl", "60s", dns="127.0.0.1:7453")
    records = "".join(f"host-record={name},{address}\n" for name, address in OUTSIDE.items())
    start_dnsmasq(cell, UPSTREAM, f"local=/example.com/\n{records}")
    until("the upstream server", lambda: is_answering(UPSTREAM))
    start_dnsmasq(
        cell, DNSMASQ, f"stop-dns-rebind\nrebind-domain-ok=example.com\nserver={UPSTREAM}\n{manual('dnsmasq')}"
    )
    start_unbound(cell)
    until("the resolvers", lambda: is_answering(DNSMASQ) and is_answering(UNBOUND))


@pytest.mark.usefixtures("resolvers")
@pytest.mark.parametrize("resolver", [UNBOUND, DNSMASQ])
def test_a_resolver_gives_addresses_and_services_in_any_order(cell: Cell, resolver: str) -> None:
    for path, value in [
        ("/svc/db", "db.example.com:5432"),
        ("/svc/db2", "db.example.com:5433"),
        ("/svc/Billing/a", "http://10.0.0.7:8080"),
        ("/svc/hosts/a", "one.example.com:80"),
        ("/svc/hosts/b", "two.example.com:81"),
        ("/svc/mixed/a", "one.example.com:80"),
        ("/svc/mixed/b", "10.0.0.8:80 zone=b"),
    ]:
        cell.ask("put", path, value)
    for question, expected in [
        ("db.svc.rimlock A", ["192.0.2.5", "db.example.com."]),
        ("_db._tcp.svc.rimlock A", ["192.0.2.5"]),
        ("_db._tcp.svc.rimlock SRV", ["0 1 5432 db.example.com."]),
        ("_db._tcp.svc.rimlock TXT", ['"db.example.com:5432"']),
        ("db.svc.rimlock SRV", ["db.example.com."]),
        ("db2.svc.rimlock SRV", ["db.example.com."]),
        ("_db2._tcp.svc.rimlock SRV", ["0 1 5433 db.example.com."]),
        ("db2.svc.rimlock A", ["192.0.2.5", "db.example.com."]),
        ("billing.svc.rimlock A", ["10.0.0.7"]),
        ("Billing.svc.rimlock SRV", ["0 1 8080 a.billing.svc.rimlock."]),
        ("a.billing.svc.rimlock A", ["10.0.0.7"]),
        ("mixed.svc.rimlock A", ["10.0.0.8", "192.0.2.1"]),
    ]:
        assert [line.lower() for line in ask(resolver, *question.split())] == expected, question
    assert [line.lower() for line in ask(resolver, "hosts.svc.rimlock", "A")] in (
        ["192.0.2.1", "one.example.com."],
        ["192.0.2.2", "two.example.com."],
    )
    services = [line.lower() for line in ask(resolver, "_hosts._tcp.svc.rimlock", "SRV")]
    assert services == ["0 1 80 one.example.com.", "0 1 81 two.example.com."]
    assert "status: NXDOMAIN" in run("dig", "-r", f"@{resolver}", "none.svc.rimlock")


@pytest.mark.usefixtures("resolvers")
def test_a_program_gets_an_address_through_dnsmasq(cell: Cell) -> None:
    cell.ask("put", "/svc/db", "db.example.com:5432")
    assert run("getent", "hosts", "db.svc.rimlock").split()[0] == OUTSIDE["db.example.com"]


@pytest.mark.parametrize(
    ("listen", "ends"),
    [
        ("0.0.0.0", [("127.0.0.1", "127.0.0.2")]),
        ("[::]", [("127.0.0.1", "127.0.0.2"), ("::1", SECOND_IPV6), (SECOND_IPV6, "::1")]),
    ],
)
def test_a_long_reply_comes_from_the_address_that_was_asked(
    cell: Cell, listen: str, ends: list[tuple[str, str]]
) -> None:
    cell.ask("put", "/long", "x" * 3000)
    cell.add_gateway("--insecure", dns=f"{listen}:0")
    for caller, asked in ends:
        # dig drops a reply that comes from another address.
        reply = ask(
            asked, "-b", caller, "-p", cell.dns_port, "+notcp", "+ignore", "+bufsize=4096", "long.rimlock", "TXT"
        )
        assert reply[0].count("x") == 3000, (caller, asked)


def test_dig_and_the_log_say_what_is_left_out(cell: Cell) -> None:
    cell.ask("put", "/svc/web/a", "10.0.0.7:80")
    cell.ask("put", "/svc/web/b", "10.0.0.8:80 10.0.0.9:80")
    command = (cell.binary, "gateway", "--endpoints", cell.endpoints, "--http", "127.0.0.1:7480", "--dns", ":7453")
    gateway = cell.start("sh", "-c", 'exec "$@" 2>&1', "sh", *command)
    until("the gateway", lambda: metric("127.0.0.1:7480", "rimlock_gateway_in_touch"))
    report = "/svc/web/b holds more than one address"
    for _ in range(3):
        assert re.search(f"EDE: .*{report}", run("dig", "-r", "@127.0.0.1", "-p", "7453", "web.svc.rimlock"))
    gateway.stop()
    assert gateway.log.read_text().count(report) == 1
