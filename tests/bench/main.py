"""Measures pgchorus beside its peers on this machine, which must run Linux, and prints Markdown tables."""

import argparse
import os
import signal
from collections.abc import Callable
from pathlib import Path

from offline import reconcile
from processes import run
from routes import routes
from scale import bulk, connections, distance, schemas, snapshots
from seeding import seeding
from systems import Lab
from throughput import contention, throughput

PARTS: dict[str, Callable[[Lab, argparse.Namespace], None]] = {
    part.__name__: part
    for part in (throughput, routes, contention, bulk, connections, schemas, distance, snapshots, reconcile, seeding)
}
PROTOCOLS = ["certify", "vote", "elect"]
STATEMENTS = ["insert", "update", "index", "delete"]


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    add, release = parser.add_argument, Path(__file__).parents[2] / "target/release/pgchorus"
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    add("--binary", type=Path, default=release, help="the pgchorus to measure; by default one is built")
    add("--protocol", nargs="+", default=PROTOCOLS, help="parts that take only one take the first")
    add("--nodes", type=int, default=5, help="the size of the cluster that is measured beside three nodes")
    add("--scale", type=int, default=20, help="pgbench's scale")
    add("--seconds", type=int, default=4, help="the length of one run")
    add("--rounds", type=int, default=5, help="how many runs a median is taken of")
    add("--rows", type=int, nargs="+", default=[200_000, 2_000_000], help="the sizes of big transactions")
    add("--statements", nargs="+", choices=STATEMENTS, default=STATEMENTS, help="what they do, starting with insert")
    add("--snapshot-seconds", type=int, default=600, help="how long the old snapshot stays open")
    add("--tentative", type=int, nargs="+", default=[10_000, 100_000], help="how many commits each site makes alone")
    add("--gigabytes", type=int, nargs="+", default=[1, 10], help="the sizes of the database that a new node gets")
    add("--chart", type=Path, help="where to write an SVG of the throughput")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}; choose from {', '.join(PARTS)}")
    return options


def main() -> None:
    options = parse()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Elections are counted in the log.
    os.environ["PGCHORUS_LOG"] = "pgchorus::order=info"
    lab = Lab(options.binary.resolve(), Path(os.environ.get("PG_BINDIR") or run("pg_config", "--bindir").strip()))
    print(f"{os.cpu_count()} cores, {run(lab.bindir / 'postgres', '--version').strip()}")
    for part in options.parts or PARTS:
        PARTS[part](lab, options)


if __name__ == "__main__":
    main()
