#!/usr/bin/env python3
"""Writes dashboards/*.json. Change the dashboards here, and run it."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Json = dict[str, Any]

SOURCE = {"type": "prometheus", "uid": "${datasource}"}
CELL = 'cell="$cell"'
SERVERS = f'{CELL}, role="server"'
PARTITION = f'{SERVERS}, partition="$partition"'
PROXIES = f'{CELL}, role="proxy"'
GATEWAYS = f'{CELL}, role="gateway"'
CHOSEN_PROXIES = f'{PROXIES}, instance=~"$proxy"'


@dataclass
class Panel:
    title: str
    description: str
    unit: str
    # By legend.
    queries: dict[str, str]
    kind: str = "timeseries"
    # For a single figure: the values from which it turns each colour.
    colours: list[tuple[float | None, str]] = field(default_factory=lambda: [(None, "text")])


def figure(title: str, description: str, unit: str, query: str, red_from: int | None = None) -> Panel:
    panel = Panel(title, description, unit, {title: query}, "stat")
    if red_from is not None:
        panel.colours = [(None, "green"), (red_from, "red")]
    return panel


def total(function: str, by: str, expression: str) -> str:
    return f"{function} by ({by}) ({expression})" if by else f"{function}({expression})"


def gauge(metric: str, where: str, by: str = "", function: str = "sum") -> str:
    return total(function, by, f"{metric}{{{where}}}")


def rate(metric: str, where: str, by: str = "") -> str:
    return total("sum", by, f"rate({metric}{{{where}}}[$__rate_interval])")


def quantile(level: float, metric: str, where: str, by: str = "") -> str:
    buckets = rate(f"{metric}_bucket", where, f"le, {by}" if by else "le")
    return f"histogram_quantile({level}, {buckets})"


def quantiles(metric: str, where: str) -> dict[str, str]:
    return {"median": quantile(0.5, metric, where), "99th percentile": quantile(0.99, metric, where)}


def share(where: str, by: str = "") -> str:
    keep_alives = rate("rimlock_requests_total", f'{where}, method="KeepAlive"', by)
    return f"{keep_alives} / {rate('rimlock_requests_total', where, by)}"


def extension(where: str, by: str = "") -> str:
    metric = "rimlock_lease_extension_seconds"
    return f"{rate(metric + '_sum', where, by)} / {rate(metric + '_count', where, by)}"


def hit_share(by: str = "") -> str:
    metric = "rimlock_proxy_cache_lookups_total"
    hits = rate(metric, f'{CHOSEN_PROXIES}, result="hit"', by)
    return f"{hits} / {rate(metric, CHOSEN_PROXIES, by)}"


def leases(groups: dict[str, tuple[str, str]]) -> list[Panel]:
    """Takes each legend's selector and grouping."""
    return [
        Panel(
            "Lease extension",
            "The mean extension granted. Masters stretch the default lease, up to 60 s, to shed "
            "KeepAlives, so a rise means overload. Proxies ask for 2 s more than they grant.",
            "s",
            {legend: extension(*group) for legend, group in groups.items()},
        ),
        Panel(
            "KeepAlive share",
            "KeepAlives among all calls served. Google's Chubby saw 93%. Where both this and the "
            "masters' CPU are high, put the clients behind proxies.",
            "percentunit",
            {legend: share(*group) for legend, group in groups.items()},
        ),
        Panel(
            "Leases extended",
            "A direct client renews with each partition that it uses, every two thirds of a "
            "lease. A proxy renews about once a second, however many clients it has.",
            "ops",
            {legend: rate("rimlock_lease_extensions_total", *group) for legend, group in groups.items()},
        ),
    ]


def calls(where: str) -> list[Panel]:
    return [
        Panel(
            "Calls by method",
            "Calls served. Those that came in one batch are counted singly.",
            "reqps",
            {"{{method}}": f"{rate('rimlock_requests_total', where, 'method')} > 0"},
        ),
        Panel(
            "Latency",
            "Time to answer. KeepAlives and waits for a lock are held on purpose, and left out.",
            "s",
            quantiles("rimlock_request_duration_seconds", where),
        ),
        Panel(
            "Failed calls",
            "A busy lock or a missing file is an answer, not a failure. Clients retry the "
            "unavailable and interrupted calls that a fail-over causes.",
            "reqps",
            {"{{code}}": rate("rimlock_request_failures_total", where, "code")},
        ),
    ]


def notices(where: str) -> list[Panel]:
    return [
        Panel(
            "Invalidations and events",
            "What changes cause to be sent, and the KeepAlives answered early to carry it.",
            "ops",
            {
                "invalidations": rate("rimlock_invalidations_total", where),
                "events": rate("rimlock_events_total", where),
                "early KeepAlives": rate("rimlock_keep_alive_early_returns_total", where),
            },
        ),
        Panel(
            "Wait for cachers",
            "How long changes waited for caches to be invalidated. Seconds mean a silent client: "
            "`rimlock locks` names it.",
            "s",
            quantiles("rimlock_invalidation_wait_seconds", where),
        ),
        Panel(
            "Sessions expired",
            "Sessions that ended since their lease ran out. A burst means that clients died or were cut off.",
            "ops",
            {"expired": rate("rimlock_sessions_expired_total", where)},
        ),
    ]


def fill(where: str) -> Panel:
    return Panel(
        "Partition fill",
        "The share of `--max-partition-mib` that is in use. From 100% new data is refused, "
        "and only locks, elections and announcements may add to the partition.",
        "percentunit",
        {"partition {{partition}}": gauge("rimlock_partition_fill_ratio", where, "partition", "max")},
    )


def processes(where: str) -> list[Panel]:
    return [
        Panel(
            "CPU",
            "Cores in use by each process.",
            "short",
            {"{{role}} {{instance}}": rate("process_cpu_seconds_total", where, "role, instance")},
        ),
        Panel(
            "Memory",
            "Resident memory of each process.",
            "bytes",
            {"{{role}} {{instance}}": gauge("process_resident_memory_bytes", where, "role, instance")},
        ),
    ]


def overload(where: str) -> list[Panel]:
    delay = "rimlock_queue_delay_seconds"
    return [
        Panel(
            "Queue delay",
            "The 99th percentile of the wait for the CPU. Renewals go first, so theirs should stay short. "
            "The other ranks show only work that had to wait.",
            "s",
            {"{{instance}} {{rank}}": quantile(0.99, delay, where, "instance, rank")},
        ),
        Panel(
            "Shed work",
            "Calls that an overloaded process has refused, and has told when to come back.",
            "reqps",
            {"{{instance}} {{rank}}": rate("rimlock_shed_total", where, "instance, rank")},
        ),
        Panel(
            "Deferred expiry",
            "The share of the time that does not count against sessions, because a process is behind or a dead "
            "proxy's sessions are still moving. Dead clients keep their locks for that much longer.",
            "percentunit",
            {
                "{{instance}} is behind": rate("rimlock_expiry_deferred_seconds_total", where, "instance"),
                "sessions are moving": total(
                    "max", "", f"rate(rimlock_moves_awaited_seconds_total{{{SERVERS}}}[$__rate_interval])"
                ),
            },
        ),
    ]


def locks(where: str) -> Panel:
    return Panel(
        "Locks",
        "Locks that are held, and requests that wait for one.",
        "short",
        {"held": gauge("rimlock_locks_held", where), "waiters": gauge("rimlock_lock_waiters", where)},
    )


def gateways() -> list[Panel]:
    return [
        Panel(
            "DNS answers",
            "By response code. Stale ones came from memory while the cell did not answer, and count under a code too.",
            "reqps",
            {
                "{{code}}": rate("rimlock_gateway_dns_answers_total", GATEWAYS, "code"),
                "stale": rate("rimlock_gateway_dns_stale_total", GATEWAYS),
                "truncated": rate("rimlock_gateway_dns_truncated_total", GATEWAYS),
            },
        ),
        Panel(
            "HTTP responses",
            "By status. 304 is a poll that found no change, and 503 means that the cell did not answer.",
            "reqps",
            {"{{code}}": rate("rimlock_gateway_http_responses_total", GATEWAYS, "code")},
        ),
        Panel(
            "Long polls",
            "Requests that wait for a change. By default a gateway takes 10,000.",
            "short",
            {"{{instance}}": gauge("rimlock_gateway_long_polls", GATEWAYS, "instance")},
        ),
        Panel(
            "Gateways in touch",
            "0 while a gateway lacks a lease, and so may be serving its last answers.",
            "short",
            {"{{instance}}": gauge("rimlock_gateway_in_touch", GATEWAYS, "instance")},
        ),
    ]


def down(what: str, where: str) -> Panel:
    return figure(f"{what} down", "Those that Prometheus cannot scrape.", "short", f"sum(1 - up{{{where}}})", 1)


def master_changes(where: str) -> Panel:
    changes = f"increase(rimlock_raft_master_changes_total{{{where}}}[15m])"
    description = "The most that any replica has seen in a quarter of an hour."
    return figure("Master changes", description, "short", f"round(max({changes}))", 4)


def cell() -> dict[str, list[Panel]]:
    has_master = gauge("rimlock_raft_has_master", SERVERS, "partition", "max")
    sessions = {
        "partition {{partition}}": gauge("rimlock_sessions", SERVERS, "partition"),
        "proxies": gauge("rimlock_sessions", PROXIES),
    }
    return {
        "Health": [
            figure("Partitions without a master", "Their calls wait.", "short", f"sum(1 - {has_master})", 1),
            down("Servers", SERVERS),
            master_changes(SERVERS),
            figure(
                "Lease being granted",
                "The longest default lease of any master. Above the configured one, it is stretched.",
                "s",
                gauge("rimlock_lease_seconds", SERVERS, function="max"),
            ),
            figure("Masters' KeepAlive share", "KeepAlives among their calls.", "percentunit", share(SERVERS)),
            figure("Masters' calls", "Of every method.", "reqps", rate("rimlock_requests_total", SERVERS)),
        ],
        "Leases": leases({"partition {{partition}}": (SERVERS, "partition"), "proxies": (PROXIES, "")}),
        "Overload": overload(CELL),
        "Calls at the masters": calls(SERVERS),
        "Caches and events": notices(SERVERS),
        "Contents": [
            Panel("Sessions", "A session counts in each partition that knows it.", "short", sessions),
            locks(SERVERS),
            Panel(
                "Stored bytes",
                "Every replica keeps its partition in memory. Siblings share a partition, so one "
                "large directory makes these uneven.",
                "bytes",
                {"partition {{partition}}": gauge("rimlock_stored_bytes", SERVERS, "partition", "max")},
            ),
            fill(SERVERS),
        ],
        "Servers": [
            Panel(
                "Masterships",
                "The partitions that each server is master of. They even out by themselves.",
                "short",
                {"{{instance}}": gauge("rimlock_raft_is_master", SERVERS, "instance")},
            ),
            Panel(
                "Sync time",
                "The 99th percentile. Every change waits for a sync on a majority of its replicas.",
                "s",
                {"{{instance}}": quantile(0.99, "rimlock_disk_sync_duration_seconds", SERVERS, "instance")},
            ),
            Panel(
                "Disk in use",
                "The size of each server's database.",
                "bytes",
                {"{{instance}}": gauge("rimlock_disk_bytes", SERVERS, "instance")},
            ),
        ],
        "Gateways": gateways(),
        "Processes": processes(CELL),
    }


def partition() -> dict[str, list[Panel]]:
    has_master = gauge("rimlock_raft_has_master", PARTITION, function="max")
    return {
        "Health": [
            figure("Without a master", "1 while its calls must wait.", "short", f"1 - {has_master}", 1),
            figure(
                "Replicas in touch",
                "Those that have a live master. A majority is needed.",
                "short",
                gauge("rimlock_raft_has_master", PARTITION),
            ),
            master_changes(PARTITION),
            figure(
                "Lease being granted",
                "The default lease. Above the configured one, it is stretched.",
                "s",
                gauge("rimlock_lease_seconds", PARTITION, function="max"),
            ),
            figure("Sessions", "Those known to the master.", "short", gauge("rimlock_sessions", PARTITION)),
            figure("Nodes", "Files and directories.", "short", gauge("rimlock_nodes", PARTITION, function="max")),
        ],
        "Leases": leases({"master": (PARTITION, "")}),
        "Calls": calls(PARTITION),
        "Caches and events": notices(PARTITION),
        "Replicas and locks": [
            Panel(
                "Master",
                "1 for the server that is master.",
                "short",
                {"{{instance}}": gauge("rimlock_raft_is_master", PARTITION, "instance")},
            ),
            Panel(
                "Replica lag",
                "Committed log entries that each replica has yet to apply.",
                "short",
                {"{{instance}}": gauge("rimlock_raft_replica_lag_entries", PARTITION, "instance")},
            ),
            locks(PARTITION),
            fill(PARTITION),
        ],
    }


def proxies() -> dict[str, list[Panel]]:
    where = CHOSEN_PROXIES
    return {
        "Health": [
            down("Proxies", where),
            figure(
                "Leases lacking",
                "Pairs of a proxy and a partition with no lease. Those clients move, or wait.",
                "short",
                f"sum(1 - rimlock_proxy_has_lease{{{where}}})",
                1,
            ),
            figure("Sessions", "The clients that they carry.", "short", gauge("rimlock_sessions", where)),
            figure("Cache hits", "Reads that did not reach a master.", "percentunit", hit_share()),
        ],
        "Leases": leases({"{{instance}}": (where, "instance")}),
        "Overload": overload(where),
        "Calls": calls(where),
        "Caches and events": notices(where),
        "Balance": [
            Panel(
                "Sessions by proxy",
                "Clients stay where they are, so a proxy that has restarted fills only slowly.",
                "short",
                {"{{instance}}": gauge("rimlock_sessions", where, "instance")},
            ),
            Panel(
                "Cache hits by proxy",
                "Low while files change faster than they are read.",
                "percentunit",
                {"{{instance}}": hit_share("instance")},
            ),
        ],
        "Processes": processes(where),
    }


def draw(panel: Panel) -> Json:
    is_figure = panel.kind == "stat"
    defaults: Json = {"unit": panel.unit, "min": 0}
    if panel.unit == "percentunit":
        defaults["max"] = 1
    options: Json
    if is_figure:
        steps = [{"value": value, "color": colour} for value, colour in panel.colours]
        defaults["thresholds"] = {"mode": "absolute", "steps": steps}
        options = {"reduceOptions": {"calcs": ["lastNotNull"]}, "colorMode": "value", "graphMode": "none"}
    else:
        defaults["color"] = {"mode": "palette-classic"}
        options = {
            "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
            "tooltip": {"mode": "multi", "sort": "desc"},
        }
    targets = [
        {
            "refId": chr(ord("A") + place),
            "datasource": SOURCE,
            "expr": query,
            "legendFormat": legend,
            "instant": is_figure,
            "range": not is_figure,
        }
        for place, (legend, query) in enumerate(panel.queries.items())
    ]
    return {
        "type": panel.kind,
        "title": panel.title,
        "description": panel.description,
        "datasource": SOURCE,
        "targets": targets,
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
    }


def variable(name: str, series: str, label: str, many: bool = False) -> Json:
    query = f"label_values({series}, {label})"
    on_time_range_change, numerically = 2, 3
    return {
        "type": "query",
        "name": name,
        "label": name.capitalize(),
        "datasource": SOURCE,
        "query": query,
        "refresh": on_time_range_change,
        "sort": numerically,
        "multi": many,
        "includeAll": many,
    }


def dashboard(name: str, variables: list[Json], rows: dict[str, list[Panel]]) -> Json:
    panels: list[Json] = []
    y = 0
    for title, row in rows.items():
        position = {"x": 0, "y": y, "w": 24, "h": 1}
        panels.append({"type": "row", "title": title, "collapsed": False, "panels": [], "gridPos": position})
        width, height = 24 // len(row), 4 if row[0].kind == "stat" else 8
        for place, panel in enumerate(row):
            panels.append(draw(panel) | {"gridPos": {"x": place * width, "y": y + 1, "w": width, "h": height}})
        y += 1 + height
    common = [
        {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
        variable("cell", "rimlock_sessions", "cell"),
    ]
    others = {
        "type": "dashboards",
        "title": "Rimlock",
        "tags": ["rimlock"],
        "asDropdown": False,
        "includeVars": True,
        "keepTime": True,
        "targetBlank": False,
        "icon": "dashboard",
        "tooltip": "",
    }
    return {
        "uid": f"rimlock-{name}",
        "title": f"Rimlock {name}",
        "tags": ["rimlock"],
        "schemaVersion": 41,
        "time": {"from": "now-1h", "to": "now"},
        "refresh": "30s",
        "graphTooltip": 1,
        "links": [others],
        "templating": {"list": common + variables},
        "panels": [{"id": number} | panel for number, panel in enumerate(panels, 1)],
    }


def files() -> dict[str, str]:
    """The text of each dashboard, by file name."""
    one_partition = variable("partition", f"rimlock_raft_has_master{{{CELL}}}", "partition")
    some_proxies = variable("proxy", f"up{{{PROXIES}}}", "instance", many=True)
    boards = {
        "cell": dashboard("cell", [], cell()),
        "partition": dashboard("partition", [one_partition], partition()),
        "proxies": dashboard("proxies", [some_proxies], proxies()),
    }
    return {f"{name}.json": json.dumps(board, indent=2) + "\n" for name, board in boards.items()}


if __name__ == "__main__":
    for file_name, text in files().items():
        (Path(__file__).parent / "dashboards" / file_name).write_text(text)
