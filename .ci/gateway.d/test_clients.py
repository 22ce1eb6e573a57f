"""dig, HAProxy, curl, grpcurl and dnsperf against a real cell."""

import base64
import json
import re
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

from benchmark import measure
from cell import REPOSITORY, TIMEOUT, Cell, Process, free_port, get, metric, run, until

CURL = ("curl", "-q", "--silent", "--show-error")


def test_dig_gets_each_kind_of_record_in_any_case(cell: Cell) -> None:
    cell.ask("put", "/svc/web/a", "10.0.0.7:8080\r\n")
    cell.ask("put", "/svc/web/b", "[fd00::7]:8081")
    cell.ask("put", "/motd", "hello world")
    for case in (str.lower, str.upper, str.title):
        for transport in ("+notcp", "+tcp", "+noedns"):
            for name, kind, expected in [
                ("web.svc.rimlock", "A", ["10.0.0.7"]),
                ("web.svc.rimlock", "AAAA", ["fd00::7"]),
                ("b.web.svc.rimlock", "AAAA", ["fd00::7"]),
                ("_web._tcp.svc.rimlock", "SRV", ["0 1 8080 a.web.svc.rimlock.", "0 1 8081 b.web.svc.rimlock."]),
                ("motd.rimlock", "TXT", ['"hello world"']),
            ]:
                assert sorted(cell.dig("+short", transport, case(name), kind).lower().splitlines()) == expected
    assert re.search("status: NOERROR.*\n.*qr aa.*ANSWER: 0, AUTHORITY: 1", cell.dig("a.web.svc.rimlock", "AAAA"))
    assert "status: NXDOMAIN" in cell.dig("c.web.svc.rimlock", "A")
    assert "status: REFUSED" in cell.dig("example.invalid", "A")


def test_dig_gets_a_large_service_over_tcp_after_truncation(cell: Cell) -> None:
    members = range(1, 201)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: cell.ask("put", f"/svc/big/m{n}", f"10.0.0.{n}:{8000 + n}"), members))
    for kind, expected in [
        ("A", {f"10.0.0.{n}" for n in members}),
        ("SRV", {f"0 1 {8000 + n} m{n}.big.svc.rimlock." for n in members}),
    ]:
        reply = cell.dig("big.svc.rimlock", kind)
        assert "Truncated, retrying in TCP mode" in reply
        assert set(re.findall(rf"^big\.svc\.rimlock\.\s+1\s+IN\s+{kind}\s+(.*)", reply, re.MULTILINE)) == expected


def test_haproxy_follows_a_rolling_restart_with_no_failed_request(cell: Cell) -> None:
    def backend(name: str, release: str) -> Process:
        port, site = str(free_port()), cell.folder / (name + release)
        site.mkdir()
        (site / "index.html").write_text(name + release)
        # The backend is slow to start, so only `--check` keeps requests away from it until it listens.
        serve = 'sleep 2; exec "$0" -m http.server --bind 127.0.0.1 --directory "$1" "$2" 2>/dev/null'
        check = f"curl -q -sf -o /dev/null 127.0.0.1:{port}"
        announce = ("announce", f"/svc/web/{name}", f"127.0.0.1:{port}", "--check", check, "--drain", "5s")
        return cell.rimlock(*announce, "--", "sh", "-c", serve, sys.executable, str(site), port)

    backends = {name: backend(name, "1") for name in "abc"}
    front, config = f"127.0.0.1:{free_port()}", cell.folder / "haproxy.cfg"
    manual = (REPOSITORY / "docs/name-service.md").read_text().split("```haproxy\n")[1].split("```")[0]
    assert "127.0.0.1:7453" in manual and "127.0.0.1:8080" in manual
    manual = manual.replace("127.0.0.1:7453", f"127.0.0.1:{cell.dns_port}").replace("127.0.0.1:8080", front)
    # A retry would hide a request that went to a dead backend.
    config.write_text("global\n    maxconn 100\n" + manual.replace("mode http", "mode http\n    retries 0"))
    cell.start("haproxy", "-db", "-f", config)
    until("every backend", lambda: {get(front, "/") for _ in range(6)} == {"a1", "b1", "c1"})

    answers: Counter[str] = Counter()
    done = threading.Event()

    def request() -> None:
        while not done.wait(0.01):
            try:
                answers[get(front, "/")] += 1
            except (OSError, HTTPException) as error:
                answers[repr(error)] += 1

    with ThreadPoolExecutor(1) as pool:
        pool.submit(request)
        try:
            for name, old in backends.items():
                old.stop()
                backend(name, "2")
                until(f"the new {name}", lambda new=name + "2": answers[new] > 10)  # type: ignore[misc]
        finally:
            done.set()
    print(answers)
    assert set(answers) == {"a1", "b1", "c1", "a2", "b2", "c2"}


def long_poll(cell: Cell, path: str) -> Process:
    """Starts a curl that is waiting for what is at `path` to change."""
    url = f"http://{cell.http}/v1/{path}"
    tag = re.findall(r"etag: (.*)", run(*CURL, "--head", url))[0]
    curl = cell.start(*CURL, "-H", f"If-None-Match: {tag}", "-w", " %{http_code}", f"{url}?wait=5m")
    until("the poll", lambda: metric(cell.http, "rimlock_gateway_long_polls"))
    return curl


def ending(curl: Process) -> tuple[str, str]:
    assert curl.wait(TIMEOUT) == 0
    body, code = curl.log.read_text().rsplit(" ", 1)
    return code, body


def test_curl_long_polls_a_file(cell: Cell) -> None:
    cell.ask("put", "/config", "one")
    url, tag = f"http://{cell.http}/v1/file/config", cell.folder / "tag"
    assert run(*CURL, "--etag-save", tag, url) == "one"
    assert run(*CURL, "--etag-compare", tag, "-w", "%{http_code}", f"{url}?wait=200ms") == "304"
    curl = long_poll(cell, "file/config")
    cell.ask("put", "/config", "two")
    assert ending(curl) == ("200", "two")


def test_curl_long_polls_a_leader(cell: Cell) -> None:
    curl = long_poll(cell, "leader/db/primary")
    elect = cell.rimlock("elect", "/db/primary", "10.0.0.7:5432", "--", "sleep", "300")
    code, body = ending(curl)
    assert (code, json.loads(body)) == ("200", json.loads(cell.ask("leader", "/db/primary", "--json")))
    check = (*CURL, "-w", "%{http_code}", f"http://{cell.http}/v1/check?sequencer={json.loads(body)['sequencer']}")
    assert run(*check).endswith("200") and cell.dig("+short", "primary.db.rimlock") == "10.0.0.7\n"

    curl = long_poll(cell, "leader/db/primary")
    elect.stop()
    assert ending(curl) == ("404", "null\n")
    assert run(*check).endswith("409") and cell.dig("+short", "primary.db.rimlock") == ""


def test_grpcurl_lists_the_api_and_reads_and_writes_a_file(cell: Cell) -> None:
    def call(method: str, **request: str) -> str:
        return run("grpcurl", "-plaintext", "-d", json.dumps(request), cell.endpoints, f"rimlock.v1.Rimlock/{method}")

    assert "rimlock.v1.Rimlock" in run("grpcurl", "-plaintext", cell.endpoints, "list").split()
    assert "rimlock.v1.Rimlock.Acquire" in run("grpcurl", "-plaintext", cell.endpoints, "list", "rimlock.v1.Rimlock")
    cell.ask("put", "/motd", "hello")
    assert base64.b64decode(json.loads(call("GetContentsAndStat", path="/motd"))["contents"]) == b"hello"
    call("SetContents", path="/motd", contents=base64.b64encode(b"again").decode())
    assert cell.ask("get", "/motd") == "again"


def test_no_read_reaches_a_master_during_the_benchmark(cell: Cell) -> None:
    cell.gateway.stop()
    result = measure(cell, seconds=2)
    assert result.answers > 0 and result.warming_reads > 0 and result.master_reads == 0
