"""Throughput, latency and CPU beside the peers, and the abort rate against contention."""

from argparse import Namespace
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from pgbench import Result, Workload, load, measure
from report import chart, table
from systems import Lab, System, connect

READS = Workload("Reads, 8 clients", 8, ("-S",))
ONE_NODE = Workload("Writes, 15 clients on one node", 15, ("-N",))


def workloads(scale: int) -> list[Workload]:
    pick = f"\\set aid random(1, {scale * 100_000})\n"
    update = "update pgbench_accounts set abalance = abalance + 1 where aid = :aid;\n"
    return [
        READS,
        Workload("Writes, 1 client", 1, ("-N",)),
        ONE_NODE,
        Workload("Writes, 15 clients over all nodes", 15, ("-N",), is_spread=True),
        Workload("One-statement autocommit, 15 clients", 15, script=pick + update),
        Workload("TPC-B-like, 15 clients on one node", 15),
    ]


def throughput(lab: Lab, options: Namespace) -> None:
    """All systems are up at once and take turns, so that a machine whose speed drifts treats them alike."""
    results: dict[Workload, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        syncrep, pgbouncer = stack.enter_context(lab.syncrep()), stack.enter_context(lab.pgbouncer())
        shapes = [(protocol, 3) for protocol in options.protocol] + [(options.protocol[0], options.nodes)]
        clusters = [stack.enter_context(lab.pgchorus(*shape)) for shape in dict.fromkeys(shapes)]
        systems: list[System] = [syncrep, pgbouncer, *clusters]
        load_seconds = {system.name: load(lab, system, options.scale) for system in systems}
        for _ in range(options.rounds):
            for workload in workloads(options.scale):
                for system in systems:
                    if system is not pgbouncer or workload in (READS, ONE_NODE):
                        results[workload][system.name].append(measure(lab, system, workload, options.seconds))

    speeds = {
        workload.name: {name: median(run.per_second for run in runs) for name, runs in by_system.items()}
        for workload, by_system in results.items()
    }
    rows = options.scale * 100_000
    speeds[f"Loading scale {options.scale}, rows"] = {name: rows / seconds for name, seconds in load_seconds.items()}
    names = [system.name for system in systems]

    def beside_peer(title: str, name: str) -> str:
        speed, peer = speeds[title].get(name), speeds[title][pgbouncer.name if title == READS.name else syncrep.name]
        is_ours = name not in (syncrep.name, pgbouncer.name)
        return "" if speed is None else f"{speed:,.0f}" + (f" ({speed / peer:.2f})" if is_ours else "")

    table("Per second", ["Workload", *names], ([title, *(beside_peer(title, n) for n in names)] for title in speeds))
    table(
        "Latency at the 99th percentile, in ms",
        ["Workload", *names],
        (
            [workload.name, *(f"{median(run.p99_ms for run in runs[n]):.1f}" if n in runs else "" for n in names)]
            for workload, runs in results.items()
        ),
    )
    heading = ["System", "Writer's server", "Writer's proxy", "Each other server", "Each other proxy", "Per core"]
    table("CPU per commit, in ms", heading, (cpu_row(name, runs) for name, runs in results[ONE_NODE].items()))
    if options.chart:
        options.chart.write_text(chart(speeds))


def cpu_row(name: str, runs: list[Result]) -> list[str]:
    """Ends with the commits a second that one core of the writer's machine would take, if it had no other node."""

    def cost_ms(is_writer: bool, kind: str) -> float:
        costs = [(process.split(), ms) for run in runs for process, ms in run.cpu_ms.items()]
        return median([ms for (node, part), ms in costs if (node == "n1", part) == (is_writer, kind)] or [0])

    costs = [cost_ms(is_writer, kind) for is_writer in (True, False) for kind in ("server", "proxy")]
    return [name, *(f"{ms:.2f}" if ms else "" for ms in costs), f"{1000 / sum(costs[:2]):,.0f}/s"]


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
