"""What it costs to look like one database: the hop to the writer, and fresh reads."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median
from urllib.parse import quote

from pgbench import Result, Workload, load, measure
from report import table
from systems import Cluster, Lab, System, ask

READER = Workload("1 reader", 1, ("-S",))
READERS = Workload("8 readers", 8, ("-S",))
WRITER = Workload("1 writer", 1, ("-N",))
WRITERS = Workload("15 writers", 15, ("-N",))
STEADY_WRITES = Workload("100 commits a second", 2, ("-N", "--rate=100"))


def entering(cluster: Cluster, url: str, setting: str) -> System:
    return System(setting, [f"{url}?options={quote(f'-cpgchorus.{setting}')}"], cluster.processes)


def writer_and_other(cluster: Cluster) -> tuple[str, str]:
    port = ask(entering(cluster, cluster.urls[0], "route=writer").urls[0], "show port")
    writer = next(url for url in cluster.urls if ask(url, "show port") == port)
    return writer, next(url for url in cluster.urls if url != writer)


def cells(run: Callable[[System], Result], systems: Mapping[str, System], rounds: int) -> list[str]:
    """The systems take turns."""
    runs = defaultdict(list)
    for turn in range(rounds):
        for name in list(systems)[:: -1 if turn % 2 else 1]:
            runs[name].append(run(systems[name]))
    speeds = (median(result.per_second for result in runs[name]) for name in systems)
    latencies = (median(result.median_ms for result in runs[name]) for name in systems)
    return [f"{speed:,.0f}/s, {ms:.2f} ms" for speed, ms in zip(speeds, latencies, strict=True)]


def routes(lab: Lab, options: Namespace) -> None:
    with lab.pgchorus(options.protocol[0]) as cluster, ThreadPoolExecutor(1) as background:
        load(lab, cluster, options.scale)
        writer, other = writer_and_other(cluster)
        run = partial(measure, lab, seconds=options.seconds)

        entries = {"At the writer": writer, "At another node": other}
        hops = {name: entering(cluster, url, "route=writer") for name, url in entries.items()}
        workloads = (READER, READERS, WRITER, WRITERS)
        rows = [[it.name, *cells(partial(run, workload=it), hops, options.rounds)] for it in workloads]
        table("Sessions that ask for the writer, with the median latency", ["", *hops], rows)

        def beside_writes(system: System, workload: Workload) -> Result:
            writes = background.submit(run, replace(system, urls=[writer]), STEADY_WRITES)
            reads = run(system, workload)
            writes.result()
            return reads

        levels = {level: entering(cluster, other, f"consistency={level}") for level in ("local", "fresh")}
        rows = [
            [f"{workload.name}, {beside}", *cells(partial(reading, workload=workload), levels, options.rounds)]
            for beside, reading in (("no writes", run), (STEADY_WRITES.name, beside_writes))
            for workload in (READER, READERS)
        ]
        table("Reads on a node that is not the writer", ["", *levels], rows)
