"""The Python example against a real cell."""

import json
import signal
import subprocess
import sys

from cell import REPOSITORY, TIMEOUT, Cell, Process, run, until

DEMO = (sys.executable, REPOSITORY / "examples/python/demo.py")


def demo(cell: Cell, *arguments: str) -> Process:
    return cell.start(*DEMO, *arguments)


def hold(cell: Cell, *options: str) -> tuple[Process, str]:
    holder = demo(cell, "lock", "/lead", *options)
    return holder, holder.expect("holding").split()[1]


def is_valid(cell: Cell, sequencer: str) -> bool:
    status = cell.rimlock("check", sequencer).wait(TIMEOUT)
    assert status in (0, 4)
    return status == 0


def test_it_reads_writes_and_watches(cell: Cell) -> None:
    watcher = demo(cell, "watch", "/motd/")
    watcher.expect("None")
    run(*DEMO, "put", "/motd", "one", "--proxies", cell.endpoints)
    watcher.expect("b'one'")
    assert run(*DEMO, "get", "/motd", "--proxies", cell.endpoints) == "b'one'\n"
    cell.ask("rm", "/motd")
    watcher.expect("None", 2)
    assert watcher.stop() == 0 and watcher.lines() == ["None", "b'one'", "None"]
    refused = subprocess.run(
        [*DEMO, "put", "/no/dir", "x", "--proxies", cell.endpoints], check=False, capture_output=True
    )
    assert refused.returncode == 1 and refused.stderr.startswith(b"CODE_NOT_FOUND")


def test_it_holds_a_lock_and_watches_through_the_death_of_a_master_and_a_proxy(cell: Cell) -> None:
    (first, near), far = cell.add_proxy("--lease", "6s"), cell.endpoints
    holder, sequencer = hold(cell, "--proxies", f"{near},{far}")
    waiter, watcher = (demo(cell, command, "/lead", "--proxies", f"{near},{far}") for command in ("lock", "watch"))
    watcher.expect("b''")
    until("the waiter", lambda: f"{waiter.pid}" in cell.ask("locks"))

    cell.servers[cell.master_of(json.loads(cell.ask("stat", "/lead", "--json"))["partition"])].kill()
    cell.ask("put", "/lead", "new master", "--sequencer", sequencer)
    watcher.expect("b'new master'")
    first.kill()
    # This write waits out the dead proxy's lease, which outlasts every lease that the proxy granted.
    cell.ask("put", "/lead", "new proxy", "--sequencer", sequencer)
    watcher.expect("b'new proxy'")
    until("the dead proxy to be forgotten", lambda: near not in cell.ask("status"))
    assert is_valid(cell, sequencer) and not any(line.startswith("holding") for line in waiter.lines())
    assert holder.lines()[-1] in (f"holding {sequencer}", "safe")

    assert holder.stop() == 0
    assert is_valid(cell, waiter.expect("holding").split()[1]) and not is_valid(cell, sequencer)


def test_it_reports_jeopardy_and_then_safety_or_expiry(cell: Cell) -> None:
    _, proxy = cell.add_proxy("--lease", "4s")
    holder, sequencer = hold(cell, "--proxies", proxy)
    impatient = demo(cell, "lock", "/other", "--proxies", proxy, "--grace", "1")
    impatient.expect("holding")
    for server in cell.servers.values():
        server.send_signal(signal.SIGSTOP)
    holder.expect("jeopardy")
    assert impatient.wait(TIMEOUT) == 1 and impatient.lines()[-2:] == ["jeopardy", "expired"]
    assert holder.lines()[-1] == "jeopardy"
    for server in cell.servers.values():
        server.send_signal(signal.SIGCONT)
    until("safety", lambda: holder.lines()[-1] == "safe")
    assert is_valid(cell, sequencer)

    # A holder that was paused for too long learns that the lock has passed on.
    holder.send_signal(signal.SIGSTOP)
    cell.ask("lock", "/lead", "--", "true")
    told = len(holder.lines())
    holder.send_signal(signal.SIGCONT)
    assert holder.wait(TIMEOUT) == 1 and "safe" not in holder.lines()[told:]
