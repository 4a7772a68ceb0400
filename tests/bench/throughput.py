"""Throughput, latency and CPU beside the peers, and the abort rate against contention."""

import os
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import count
from statistics import median

from pgbench import Result, Workload, load, measure
from report import chart, table
from systems import Lab, System, connect

READS = Workload("Reads, 8 clients", 8, ("-S",))
ONE_NODE = Workload("Writes, 15 clients on one node", 15, ("-N",))
AUTOCOMMIT = "One-statement autocommit, 15 clients"

MIGRATED_TABLES = 50
MIGRATION = (
    "create table {table} (id bigserial primary key, title text not null, owner bigint references {first})",
    "create index on {table} (owner)",
    "alter table {table} add made timestamptz",
    "alter table {table} add unique (title)",
)
MIGRATION_NUMBERS = count()


@dataclass(frozen=True, eq=False)
class Race:
    name: str
    run: Callable[[System], Result | float]
    """Work of one client gives only its amount a second."""
    peer: System


def workloads(scale: int) -> list[Workload]:
    pick = f"\\set aid random(1, {scale * 100_000})\n"
    update = "update pgbench_accounts set abalance = abalance + 1 where aid = :aid;\n"
    return [
        READS,
        Workload("Writes, 1 client", 1, ("-N",)),
        ONE_NODE,
        Workload("Writes, 15 clients over all nodes", 15, ("-N",), is_spread=True),
        Workload(AUTOCOMMIT, 15, script=pick + update),
        Workload("TPC-B-like, 15 clients on one node", 15),
    ]


def seconds_for(system: System, statements: Sequence[str]) -> float:
    """Until every replica has run them."""
    started = time.monotonic()
    with connect(system.urls[0]) as client:
        for statement in statements:
            client.execute(statement)
    system.catch_up()
    return time.monotonic() - started


def update_in_bulk(system: System, rows: int) -> float:
    return rows / seconds_for(system, [f"update pgbench_accounts set abalance = abalance + 1 where aid <= {rows}"])


def migrate(system: System) -> float:
    prefix = f"migration_{next(MIGRATION_NUMBERS)}"
    tables = [f"{prefix}_{number}" for number in range(MIGRATED_TABLES)]
    statements = [statement.format(table=name, first=tables[0]) for name in tables for statement in MIGRATION]
    return len(statements) / seconds_for(system, statements)


def races(lab: Lab, options: Namespace, syncrep: System, pgbouncer: System) -> list[Race]:
    """The first one makes the tables of the others."""
    scale, rows = options.scale, options.scale * 100_000
    return [
        Race(f"Loading scale {scale}, rows", lambda system: rows / load(lab, system, scale), syncrep),
        *(
            Race(
                workload.name,
                partial(measure, lab, workload=workload, seconds=options.seconds),
                pgbouncer if workload is READS else syncrep,
            )
            for workload in workloads(scale)
        ),
        Race(f"One update of {rows // 10:,} rows", partial(update_in_bulk, rows=rows // 10), syncrep),
        Race("A migration's DDL, statements", migrate, syncrep),
    ]


def take_turns(race: Race, clusters: Sequence[System], rounds: int) -> dict[str, list[Result | float]]:
    """Each round reverses the order, so that a machine whose speed drifts treats all systems alike."""
    systems, runs = [race.peer, *clusters], defaultdict(list)
    for _ in range(rounds):
        os.sync()
        for system in systems:
            runs[system.name].append(race.run(system))
        systems.reverse()
    return runs


def speeds_of(runs: Sequence[Result | float]) -> list[float]:
    return [run.per_second if isinstance(run, Result) else run for run in runs]


def results_of(runs: Sequence[Result | float]) -> list[Result]:
    return [run for run in runs if isinstance(run, Result)]


def beside_peer(own: Sequence[float], peers: Sequence[float]) -> str:
    """Each ratio is between the two runs of one round."""
    ratios = [speed / peer for speed, peer in zip(own, peers, strict=True)]
    return f"{median(own):,.0f}: {median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def throughput(lab: Lab, options: Namespace) -> None:
    with ExitStack() as stack:
        syncrep, pgbouncer = stack.enter_context(lab.syncrep()), stack.enter_context(lab.pgbouncer())
        shapes = [(protocol, 3) for protocol in options.protocol] + [(options.protocol[0], options.nodes)]
        clusters = [stack.enter_context(lab.pgchorus(*shape)) for shape in dict.fromkeys(shapes)]
        load(lab, pgbouncer, options.scale)
        runs = {race: take_turns(race, clusters, options.rounds) for race in races(lab, options, syncrep, pgbouncer)}
    names = [cluster.name for cluster in clusters]

    def speed_row(race: Race) -> list[str]:
        peers = speeds_of(runs[race][race.peer.name])
        ours = (beside_peer(speeds_of(runs[race][name]), peers) for name in names)
        return [race.name, f"{race.peer.name}, {median(peers):,.0f}", *ours]

    def latency_row(race: Race) -> list[str]:
        systems = (results_of(runs[race][name]) for name in (race.peer.name, *names))
        return [race.name, *(f"{median(result.p99_ms for result in results):.1f}" for results in systems)]

    heading = ["Workload", "Peer", *names]
    table("Per second, and the ratio to the peer with its range", heading, map(speed_row, runs))
    with_latency = (race for race in runs if results_of(runs[race][race.peer.name]))
    table("Latency at the 99th percentile, in ms", heading, map(latency_row, with_latency))
    heading = ["System", "Writer's server", "Writer's proxy", "Each other server", "Each other proxy", "Per core"]
    for race in (race for race in runs if race.name in (ONE_NODE.name, AUTOCOMMIT)):
        rows = (cpu_row(name, results_of(results)) for name, results in runs[race].items())
        table(f"CPU per commit, in µs: {race.name}", heading, rows)
    if options.chart:
        medians = {race.name: {name: median(speeds_of(own)) for name, own in runs[race].items()} for race in runs}
        options.chart.write_text(chart(medians))


def cpu_row(name: str, runs: list[Result]) -> list[str]:
    """Ends with the commits a second that one core of the writer's machine would take, if it had no other node."""

    def cost_ms(is_writer: bool, kind: str) -> float:
        costs = [(process.split(), ms) for run in runs for process, ms in run.cpu_ms.items()]
        return median([ms for (node, part), ms in costs if (node == "n1", part) == (is_writer, kind)] or [0])

    costs = [cost_ms(is_writer, kind) for is_writer in (True, False) for kind in ("server", "proxy")]
    return [name, *(f"{ms * 1000:,.0f}" if ms else "" for ms in costs), f"{1000 / sum(costs[:2]):,.0f}/s"]


def contention(lab: Lab, options: Namespace) -> None:
    sizes, rows = (10, 100, 1_000, 10_000), []
    for protocol in options.protocol:
        with lab.pgchorus(protocol) as cluster, connect(cluster.urls[0]) as client:
            client.execute("create table hot (id int primary key, n int)")
            client.execute(f"insert into hot select generate_series(1, {max(sizes)}), 0")
            cluster.catch_up()
            for is_spread in (False, True):
                row = [f"{protocol}, {'all nodes' if is_spread else 'one node'}"]
                for size in sizes:
                    script = f"\\set id random(1, {size})\nbegin;\nupdate hot set n = n + 1 where id = :id;\nend;\n"
                    workload = Workload("", 15, script=script, is_spread=is_spread, tries=1)
                    row.append(f"{measure(lab, cluster, workload, options.seconds).failed_share:.1%}")
                rows.append(row)
    table("Transactions that get 40001", ["15 clients update one of", *(f"{size:,} rows" for size in sizes)], rows)
