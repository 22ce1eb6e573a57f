"""Has Prometheus scrape a real cell under load and a fail-over, and then runs every query.

Takes the folder that holds rimlock and rimlock-loadtest.
"""

import json
import math
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import generate

GRAFANA = Path(generate.__file__).parent
PATIENCE_SECONDS = 120
# A command that starts with these words dies with this process, even if this process is killed.
TIED = ("setpriv", "--pdeathsig", "KILL")
CAMPAIGN = """
duration = "15s"
check = true
cell = {{ endpoints = {endpoints}, server_metrics = {servers}, proxy_metrics = {proxies} }}
workload = {{ kind = "mixed", rate = 100, held_locks = 1 }}
"""


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{one.getsockname()[1]}" for one in sockets]


def get(url: str) -> bytes:
    with build_opener(ProxyHandler({})).open(url, timeout=30) as reply:
        return bytes(reply.read())


def wait_for(what: str, condition: Callable[[], object]) -> None:
    give_up = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < give_up:
        try:
            if condition():
                return
        except OSError:
            pass
        time.sleep(0.25)
    sys.exit(f"gave up waiting for {what}")


class Prometheus:
    def __init__(self, address: str) -> None:
        self.address = address
        self.started = time.time()

    def api(self, path: str, **parameters: object) -> Any:
        return json.loads(get(f"http://{self.address}/api/v1/{path}?{urlencode(parameters)}"))["data"]

    def answers(self, query: str) -> bool:
        """Whether the query has had a finite value at any time."""
        found = self.api("query_range", query=query, start=self.started, end=time.time(), step=1)
        return any(math.isfinite(float(value)) for series in found["result"] for _, value in series["values"])


def queries(prometheus: Prometheus) -> Iterator[tuple[str, str]]:
    """Yields each query of the dashboards and each series that the rules read or record, with where it is used."""
    for path in sorted((GRAFANA / "dashboards").iterdir()):
        board = json.loads(path.read_text())
        values = {"__rate_interval": "5s"}

        def fill(query: str, values: dict[str, str] = values) -> str:
            return re.sub(r"\$(\w+)", lambda name: values[name[1]], query)

        for variable in board["templating"]["list"]:
            if variable["type"] == "query":
                series, label = fill(variable["query"]).removeprefix("label_values(")[:-1].rsplit(", ", 1)
                choices = prometheus.api(f"label/{label}/values", **{"match[]": series})
                if not choices:
                    sys.exit(f"{path.name}: ${variable['name']} has no values")
                values[variable["name"]] = choices[0]
        for panel in board["panels"]:
            for target in panel.get("targets", []):
                query = fill(target["expr"])
                yield f"{path.name}, {panel['title']}", query
                for label in re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]):
                    labelled = f'label_replace({query}, "has", "it", "{label}", ".+")'
                    only = 'label_replace(vector(1), "has", "it", "", "")'
                    yield f"{path.name}, legend of {panel['title']}", f"{labelled} and on (has) {only}"
    for group in prometheus.api("rules")["groups"]:
        for rule in group["rules"]:
            recorded = [rule["name"]] if rule["type"] == "recording" else []
            for selector in recorded + re.findall(r"(?:[\w:]*rimlock_[\w:]+|\bup)(?:\{[^}]*\})?", rule["query"]):
                yield f"rule {rule['name']}", selector


def exercise(binaries: Path, folder: Path, stack: ExitStack) -> Prometheus:
    def start(name: str, *command: str | Path) -> subprocess.Popen[bytes]:
        log = stack.enter_context((folder / f"{name}.log").open("wb"))
        process = stack.enter_context(subprocess.Popen([*TIED, *command], stdout=log, stderr=log))
        stack.callback(process.kill)
        return process

    def ask(*arguments: str) -> bytes:
        return subprocess.check_output([rimlock, *arguments, "--endpoints", endpoints], timeout=PATIENCE_SECONDS)

    rimlock = binaries / "rimlock"
    web, proxy, proxy_http, gateway, secure, secure_http, *addresses = free_addresses(12)
    https = dict(zip(addresses[:3], addresses[3:], strict=True))
    endpoints = ",".join(https)
    servers = {
        at: start(f"server-{place}", rimlock, "master", "--data", folder / str(place), "--listen", at, "--http", http)
        for place, (at, http) in enumerate(https.items())
    }
    wait_for("the servers", lambda: all(get(f"http://{http}/healthz") is not None for http in https.values()))
    ask("init", "--partitions", "2")
    start("proxy", rimlock, "proxy", "--endpoints", endpoints, "--listen", proxy, "--http", proxy_http)
    wait_for("the proxy", lambda: get(f"http://{proxy_http}/readyz") is not None)
    start("gateway", rimlock, "gateway", "--endpoints", proxy, "--http", gateway)
    # Some series exist only with TLS, so a lone server outside the cell is started to export them.
    ca, tls = folder / "ca", folder / "tls"
    subprocess.run([rimlock, "certs", "init", ca], check=True)
    subprocess.run([rimlock, "certs", "issue", ca, "rimlock-server", "--out", tls, "--host", "127.0.0.1"], check=True)
    start("tls", rimlock, "master", "--data", folder / "lone", "--listen", secure, "--http", secure_http, "--tls", tls)

    # Prometheus gets the shipped configuration, with shorter intervals and this cell's targets.
    config = shutil.copytree(GRAFANA / "prometheus", folder / "prometheus") / "prometheus.yaml"
    config.write_text(config.read_text().replace("15s", "1s"))
    roles = {"server": list(https.values()), "proxy": [proxy_http], "gateway": [gateway]}
    targets = [{"targets": where, "labels": {"cell": "test", "role": role}} for role, where in roles.items()]
    targets.append({"targets": [secure_http], "labels": {"cell": "tls", "role": "server"}})
    config.with_name("targets.yaml").write_text(json.dumps(targets))
    storage = f"--storage.tsdb.path={folder / 'tsdb'}"
    start("prometheus", "prometheus", f"--config.file={config}", storage, f"--web.listen-address={web}")
    prometheus = Prometheus(web)
    wait_for("the first scrapes", lambda: prometheus.answers("sum(up) == 6"))

    before = ask("ls", "/")
    campaign = folder / "campaign.toml"
    campaign.write_text(CAMPAIGN.format(endpoints=[proxy], servers=roles["server"], proxies=roles["proxy"]))
    load = start("load", binaries / "rimlock-loadtest", "run", campaign, "--out", folder / "out")
    wait_for("the load", lambda: prometheus.answers('sum(rimlock_requests_total{method="Release"}) > 20'))
    master = json.loads(ask("status", "--json"))["partitions"][0]["master"]
    for http in (https[master], proxy_http, gateway, secure_http):
        subprocess.run(["promtool", "check", "metrics"], input=get(f"http://{http}/metrics"), check=True)
    servers[master].kill()
    if load.wait(2 * PATIENCE_SECONDS) != 0:
        sys.exit((folder / "load.log").read_text())
    if ask("ls", "/") != before:
        sys.exit("the load test left its scratch directory behind")
    (tls / "tls.key").write_text("spoilt")
    wait_for("a failed reload", lambda: prometheus.answers("rimlock_tls_reload_failed == 1"))
    if not prometheus.answers("(rimlock_tls_expiry_timestamp_seconds - time()) / 86400 > 364 < 365"):
        sys.exit("a new certificate does not expire in a year")
    wait_for("a new master", lambda: prometheus.answers("delta(rimlock_raft_master_changes_total[1h]) > 0"))
    return prometheus


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            prometheus = exercise(Path(sys.argv[1]), folder, stack)
        except BaseException:
            for log in sorted(folder.glob("*.log")):
                print(log.name, *log.read_text().splitlines()[-10:], sep="\n    ", file=sys.stderr)
            raise
        every = list(queries(prometheus))
        empty = [f"{place}: nothing from {query}" for place, query in every if not prometheus.answers(query)]
    if empty:
        sys.exit("\n".join(empty))
    print(f"{len(every)} queries were answered")


if __name__ == "__main__":
    main()
