"""Checks what can be known of the dashboards without running Grafana.

Takes a folder in which typescript and @grafana/schema are installed.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import generate
from generate import Json

GRAFANA = Path(generate.__file__).parent
FIRST_SCREEN_ROWS = 16

# Grafana's enums are written in JSON as their values.
TYPES = """
import type { Dashboard } from "@grafana/schema";
type AsJson<T> = T extends string ? `${T}`
  : T extends object ? { [K in keyof T]: AsJson<T[K]> }
  : T;
"""


def problems(board: Json) -> Iterator[str]:
    declared = {variable["name"] for variable in board["templating"]["list"]} | {"__rate_interval"}
    for name in set(re.findall(r"\$\{?(\w+)", json.dumps(board))) - declared:
        yield f"${name} is not declared"
    if len({panel["id"] for panel in board["panels"]}) < len(board["panels"]):
        yield "panel ids repeat"
    first_screen = {panel["title"] for panel in board["panels"] if panel["gridPos"]["y"] < FIRST_SCREEN_ROWS}
    for title in {"Lease extension", "KeepAlive share"} - first_screen:
        yield f"{title} is not on the first screen"
    taken: set[tuple[int, int]] = set()
    for panel in board["panels"]:
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells = {(x + right, y + down) for right in range(width) for down in range(height)}
        if cells & taken or x + width > 24:
            yield f"{panel['title']} does not fit the grid"
        taken |= cells
        if panel["type"] != "row":
            yield from (f"{panel['title']} {problem}" for problem in panel_problems(panel))


def panel_problems(panel: Json) -> Iterator[str]:
    if not (panel["description"] and panel["fieldConfig"]["defaults"]["unit"] and panel["targets"]):
        yield "lacks a description, a unit or a query"
    if any(part["datasource"]["uid"] != "${datasource}" for part in [panel, *panel["targets"]]):
        yield "has a fixed data source"
    for target in panel["targets"]:
        selectors = re.findall(r"(\w+\()?(\w+)\{([^}]*)\}", target["expr"])
        for function, metric, labels in selectors:
            if 'cell="$cell"' not in labels:
                yield f"reads {metric} of every cell"
            if metric.endswith(("_total", "_bucket", "_sum", "_count")) and function not in ("rate(", "increase("):
                yield f"reads the counter {metric} without a rate"


def main() -> None:
    tools = Path(sys.argv[1])
    shipped = {path.name: path.read_text() for path in (GRAFANA / "dashboards").iterdir()}
    if shipped != generate.files():
        sys.exit("grafana/dashboards is out of date: run grafana/generate.py")
    found = [f"{name}: {problem}" for name, text in shipped.items() for problem in problems(json.loads(text))]
    if found:
        sys.exit("\n".join(found))
    source = tools / "dashboards.ts"
    source.write_text(f"{TYPES}export const all: AsJson<Dashboard>[] = [{','.join(shipped.values())}];\n")
    options = ["--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext"]
    subprocess.run([tools / "node_modules/.bin/tsc", *options, source], check=True)
    print(f"{len(shipped)} dashboards are well formed")


if __name__ == "__main__":
    main()
