"""A cell of real processes on loopback, with a proxy and a gateway."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

REPOSITORY = Path(__file__).resolve().parents[2]
# This is far longer than anything should take, and serves only to turn a hang into a failure.
TIMEOUT = 90
# A command that starts with these words dies with this process, even if this process is killed.
TIED = ("setpriv", "--pdeathsig", "KILL")
ANY = "127.0.0.1:0"
# Nothing here may go through a web proxy, or to a cell that the user's environment names.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy") and not k.startswith("RIMLOCK_")}


def until(what: str, condition: Callable[[], object]) -> None:
    give_up = time.monotonic() + TIMEOUT
    while time.monotonic() < give_up:
        with suppress(OSError):
            if condition():
                return
        time.sleep(0.05)
    raise AssertionError(f"gave up waiting for {what}")


def run(*command: str | Path) -> str:
    return subprocess.check_output(command, env=ENVIRONMENT, text=True, timeout=TIMEOUT)


def get(address: str, path: str) -> str:
    with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=TIMEOUT) as reply:
        return str(reply.read().decode())


def metric(address: str, *starts: str, having: str = "") -> float:
    """Sums the series whose lines begin with one of `starts` and contain `having`."""
    lines = [line for line in get(address, "/metrics").splitlines() if line.startswith(starts) and having in line]
    assert lines, f"no series starts with {starts}"
    return sum(float(line.split()[-1]) for line in lines)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Process(subprocess.Popen[bytes]):
    """A process whose output goes to a file."""

    def __init__(self, log: Path, *command: str | Path, env: dict[str, str]) -> None:
        self.log = log
        with log.open("wb") as output:
            super().__init__([*TIED, *command], stdin=subprocess.DEVNULL, stdout=output, env=env)

    def lines(self) -> list[str]:
        return self.log.read_text().split("\n")[:-1]

    def expect(self, start: str, count: int = 1) -> str:
        """Waits for the `count`th line of output that begins with `start`."""

        def found() -> list[str]:
            ended = self.poll() is not None
            lines = [line for line in self.lines() if line.startswith(start)][count - 1 :]
            assert lines or not ended, f"{self.args!r} ended without {start!r}: {self.lines()}"
            return lines

        until(repr(start), found)
        return found()[0]

    def stop(self) -> int:
        self.send_signal(signal.SIGTERM)
        return self.wait(TIMEOUT)


class Cell(ExitStack):
    """A cell of real processes. Leaving its `with` block kills every process that it started."""

    def __init__(self, binary: str, folder: Path) -> None:
        super().__init__()
        self.binary = binary
        self.folder = folder
        self.endpoints = ""
        self.servers: dict[str, Process] = {}
        self.server_pages: list[str] = []
        self._started = 0

    def form(self, servers: int = 3, *proxy_options: str) -> None:
        for number in range(servers):
            process, at = self.serve("master", "--data", str(self.folder / str(number)), "--listen", ANY, "--http", ANY)
            self.servers[at["listen"]] = process
            self.server_pages.append(at["http"])
        self.endpoints = ",".join(self.servers)
        self.ask("init")
        self.proxy, self.endpoints = self.add_proxy(*proxy_options)

    def form_with_tls(self, principal: str) -> None:
        """Forms a cell of one server. Each role, and `principal`, gets a folder of certificates under its name."""
        run(self.binary, "certs", "init", ca := self.folder / "ca")
        for name in ("rimlock-server", "rimlock-admin", principal):
            run(self.binary, "certs", "issue", ca, name, "--out", self.folder / name, "--host", "127.0.0.1")
        _, at = self.serve("master", "--data", str(self.folder / "0"), "--listen", ANY, *self.tls("rimlock-server"))
        self.endpoints = at["listen"]
        self.ask("init", *self.tls("rimlock-admin"))

    def tls(self, principal: str) -> tuple[str, str]:
        return "--tls", str(self.folder / principal)

    def add_proxy(self, *options: str) -> tuple[Process, str]:
        process, at = self.serve(
            "proxy", "--endpoints", ",".join(self.servers), "--listen", ANY, "--http", ANY, *options
        )
        until("the proxy", lambda: get(at["http"], "/readyz"))
        return process, at["listen"]

    def add_gateway(self, *options: str, dns: str = ANY) -> None:
        self.gateway, at = self.serve("gateway", "--http", ANY, "--dns", dns, *options)
        self.http: str = at["http"]
        self.dns_port: str = at["dns"].rsplit(":", 1)[1]
        until("the gateway", lambda: metric(self.http, "rimlock_gateway_in_touch"))

    def start(self, *command: str | Path) -> Process:
        self._started += 1
        env = ENVIRONMENT | {"RIMLOCK_ENDPOINTS": self.endpoints}
        process = self.enter_context(Process(self.folder / f"{self._started}.log", *command, env=env))
        self.callback(process.kill)
        return process

    def rimlock(self, *arguments: str) -> Process:
        return self.start(self.binary, *arguments)

    def serve(self, *arguments: str) -> tuple[Process, Any]:
        process = self.rimlock(*arguments, "--json")
        return process, json.loads(process.expect("{"))

    def ask(self, command: str, *arguments: str) -> str:
        return run(self.binary, command, "--endpoints", self.endpoints, *arguments)

    def master_of(self, partition: int) -> str:
        self.ask("status", "--wait-healthy")
        return str(json.loads(self.ask("status", "--json"))["partitions"][partition]["master"])

    def dig(self, *arguments: str) -> str:
        return run("dig", "-r", "@127.0.0.1", "-p", self.dns_port, *arguments)
