"""Measures DNS answers for each second of one gateway's CPU, and the reads that reach a master meanwhile.

The gateway talks to the masters, so no proxy hides a read. dnsperf asks over UDP for 20 services of five
members: A and SRV of each service, A of one member, and a missing name, in equal parts.
"""

import argparse
import re
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from cell import Cell, metric, run

SERVICES, MEMBERS = 20, 5
READS = ("GetContentsAndStat", "GetStat", "ReadDir", "CheckSequencer")


@dataclass
class Result:
    answers: int
    lost: int
    cpu_seconds: float
    master_reads: int
    warming_reads: int


def measure(cell: Cell, seconds: int) -> Result:
    questions = []
    for service in range(SERVICES):
        for member in range(MEMBERS):
            cell.ask("put", f"/svc/s{service}/m{member}", f"10.0.{service}.{member + 1}:8080")
        name = f"s{service}.svc.rimlock"
        questions += [f"{name} A", f"_s{service}._tcp.svc.rimlock SRV", f"m0.{name} A", f"none.{name} A"]
    (cell.folder / "questions").write_text("\n".join(questions) + "\n")
    cell.add_gateway("--endpoints", ",".join(cell.servers))

    def reads() -> int:
        counts = (metric(at, "rimlock_requests_total", having=f'"{m}"') for at in cell.server_pages for m in READS)
        return int(sum(counts))

    def ask(*options: str) -> str:
        return run("dnsperf", "-s", "127.0.0.1", "-p", cell.dns_port, "-d", cell.folder / "questions", "-e", *options)

    # A change of master would empty the cache.
    cell.ask("status", "--wait-healthy")
    # A directory that has changed twice in the last minute is read again each second.
    time.sleep(61)
    cold = reads()
    ask("-l", "2", "-Q", "1000")
    warm, cpu = reads(), metric(cell.http, "process_cpu_seconds_total")
    report = ask("-l", str(seconds), "-q", "64")
    cpu = metric(cell.http, "process_cpu_seconds_total") - cpu

    def figure(label: str) -> int:
        return int(re.findall(rf"{label}:? +(\d+)", report)[0])

    answers, found, missing = figure("Queries completed"), figure("NOERROR"), figure("NXDOMAIN")
    assert found + missing == answers and abs(missing / answers - 0.25) < 0.02, report
    assert metric(cell.http, "rimlock_gateway_dns_stale_total") == 0
    return Result(answers, figure("Queries lost"), cpu, reads() - warm, warm - cold)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", help="a release build of rimlock")
    parser.add_argument("--seconds", type=int, default=10, choices=range(1, 61), metavar="1..60")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Cell(options.binary, Path(folder)) as cell:
        cell.form()
        result = measure(cell, options.seconds)
    rate = result.answers / result.cpu_seconds
    print(f"{result.answers:,} answers in {options.seconds} s, and {result.lost:,} queries lost")
    print(f"{rate:,.0f} answers for each second of the gateway's CPU, of which it used {result.cpu_seconds:.2f} s")
    print(f"{result.master_reads} reads reached a master, after {result.warming_reads} to fill the cache")
    if rate < 30_000 or result.master_reads:
        sys.exit("that misses the goal: 30,000 answers for each second of CPU, and no read")


if __name__ == "__main__":
    main()
