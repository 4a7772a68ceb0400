"""What happens with more: rows in a transaction, connections, tables, distance, and the age of a snapshot."""

import re
import resource
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from statistics import median, quantiles
from threading import Event

from pgbench import Workload, load, measure
from processes import forget_peak_memory, free_ports, memory_mib, run, running
from report import table
from systems import Cluster, Connection, Lab, connect

ONE_WAY_MS = 10
IDLE_CLIENTS = 1000


def timed_ms(client: Connection, statement: str) -> float:
    started = time.monotonic()
    client.execute(statement)
    return (time.monotonic() - started) * 1000


def peak_mib(cluster: Cluster, work: Callable[[], object]) -> float:
    """The most memory that any one proxy holds meanwhile."""
    for pid in cluster.proxies():
        forget_peak_memory(pid)
    work()
    return max(memory_mib(pid, "VmHWM") for pid in cluster.proxies())


def small_commits_ms(url: str, is_over: Event) -> list[float]:
    """One is due every 50 ms. Each counts from when it was due, so a stall weighs as much as it lasts."""
    took_ms, due = [], time.monotonic()
    with connect(url) as client:
        while not is_over.wait(max(due - time.monotonic(), 0)) or due < time.monotonic():
            client.execute("insert into small default values")
            took_ms.append((time.monotonic() - due) * 1000)
            due += 0.05
    return took_ms


def bulk_statement(cluster: Cluster, statement: str) -> list[str]:
    """Runs one, while a client of each node makes small commits to another table."""
    elections, started, is_over = cluster.elections(), time.monotonic(), Event()

    def work() -> None:
        with connect(cluster.urls[0]) as client:
            client.execute(statement)
        cluster.catch_up()

    with ThreadPoolExecutor(len(cluster.urls)) as pool:
        clients = [pool.submit(small_commits_ms, url, is_over) for url in cluster.urls]
        try:
            peak = peak_mib(cluster, work)
        finally:
            is_over.set()
        took = f"{time.monotonic() - started:.1f} s"
        origin, *others = (quantiles(client.result(), n=100, method="inclusive")[98] for client in clients)
    return [
        took,
        f"{peak:.0f} MiB",
        str(cluster.elections() - elections),
        f"{origin:,.0f} ms",
        f"{max(others):,.0f} ms",
    ]


def bulk(lab: Lab, options: Namespace) -> None:
    def rows() -> Iterator[list[str]]:
        with lab.pgchorus(options.protocol[0]) as cluster, connect(cluster.urls[0]) as client:
            client.execute("create table small (at timestamptz default now())")
            for size in options.rows:
                client.execute("drop table if exists big; create table big (id int primary key, n int, note text)")
                statements = {
                    "insert": f"insert into big select id, 0, md5(id::text) from generate_series(1, {size}) id",
                    "update": "update big set n = n + 1",
                    "index": "create index on big (note, n)",
                    "delete": "delete from big",
                }
                for verb in options.statements:
                    yield [f"{verb} {size:,}", *bulk_statement(cluster, statements[verb])]

    heading = ["Rows", "Until all nodes have it", "Largest proxy", "Elections", "Small commits' p99", "On other nodes"]
    table("Big transactions", heading, rows())


def connections(lab: Lab, options: Namespace) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    settings = f"max_connections = {IDLE_CLIENTS + 50}\n"
    with lab.pgchorus(options.protocol[0], settings=settings) as cluster:
        url, proxy, rows = cluster.urls[0], cluster.proxies()[0], []
        at_rest = memory_mib(proxy, "VmRSS")
        with ExitStack() as stack:
            for number in range(1, IDLE_CLIENTS + 1):
                stack.enter_context(connect(url)).execute("select 1")
                if number in (IDLE_CLIENTS // 10, IDLE_CLIENTS):
                    rows.append([f"{number:,} idle clients", f"{memory_mib(proxy, 'VmRSS') - at_rest:.1f} MiB"])

        for megabytes in (100, 1000):
            query = f"select repeat('x', 100000) from generate_series(1, {megabytes * 10})"
            lines = f"head -c {megabytes}000000 /dev/zero | tr -c x x | fold -w 100000"
            transfers = {
                "result": [query],
                "COPY out": [f"copy ({query}) to stdout"],
                "COPY in": ["create temp table sink (line text)", f"\\copy sink from program '{lines}'"],
            }
            for name, commands in transfers.items():
                forget_peak_memory(proxy)
                before = memory_mib(proxy, "VmRSS")
                run(lab.bindir / "psql", "-XAt", "-vON_ERROR_STOP=1", "-o/dev/null", *(f"-c{c}" for c in commands), url)
                rows.append([f"{megabytes:,} MB {name}", f"{memory_mib(proxy, 'VmHWM') - before:.1f} MiB"])
    table("Connections", ["With", "The proxy grows by"], rows)


def schemas(lab: Lab, options: Namespace) -> None:
    """Two clusters take turns, so that a machine whose speed drifts treats them alike."""
    sizes, define = (200, 2000), "create table {} (id int primary key, n int)".format
    statements = {
        "A commit": "insert into t0 values ({})",
        "CREATE TABLE": define("new{}"),
        "ALTER TABLE": "alter table new{} add note text",
        "DROP TABLE": "drop table new{}",
    }
    with ExitStack() as stack:
        clusters = [stack.enter_context(lab.pgchorus(options.protocol[0])) for _ in sizes]
        clients = [stack.enter_context(connect(cluster.urls[0])) for cluster in clusters]
        for cluster, client, size in zip(clusters, clients, sizes, strict=True):
            for first in range(0, size, 20):
                client.execute(";".join(define(f"t{number}") for number in range(first, first + 20)))
            cluster.catch_up()

        def row(name: str, statement: str) -> list[str]:
            took: list[list[float]] = [[] for _ in sizes]
            for number in range(30):
                for times, client in zip(took, clients, strict=True):
                    times.append(timed_ms(client, statement.format(number)))
                    time.sleep(0.05)
            return [name, *(f"{median(times):.1f} ms" for times in took)]

        table(
            "Schemas",
            ["Median of 30", *(f"{size:,} tables" for size in sizes)],
            map(row, statements, statements.values()),
        )


def commit_ms(url: str, statements: int) -> float:
    took = []
    with connect(url) as client:
        for _ in range(30):
            client.execute("begin")
            for _ in range(statements):
                client.execute("insert into far default values")
            took.append(timed_ms(client, "commit"))
    return median(took)


def put_relays_between(cluster: Cluster) -> None:
    """Each node moves to another port, and a relay takes the one by which the others know it."""
    pairs: list[str] = []

    def move(config: str) -> str:
        known, port = re.findall(r'peer_listen = ".*:(\d+)"', config)[0], free_ports()
        pairs.append(f"{known}:{port}")
        if len(pairs) == len(cluster.nodes):
            relay, log = Path(__file__).with_name("relay.py"), Path(cluster.nodes[0]["config"]).with_name("relay.log")
            cluster.stack.enter_context(running(log, sys.executable, relay, str(ONE_WAY_MS / 1000), *pairs))
        return re.sub(r'peer_listen = ".*"', f'peer_listen = "127.0.0.1:{port}"', config)

    cluster.restart_proxies(move)


def distance(lab: Lab, options: Namespace) -> None:
    counts, rows = (1, 4, 16), []
    for protocol in options.protocol:
        with lab.pgchorus(protocol) as cluster:
            with connect(cluster.urls[0]) as client:
                client.execute("create table far (at timestamptz default now())")
            near_ms = commit_ms(cluster.urls[0], 1)
            put_relays_between(cluster)
            urls, leader = cluster.urls, cluster.leader()
            places = {"any node": 0} if leader is None else {"the leader": leader, "a follower": leader - 1}
            for name, place in places.items():
                row = [f"{protocol}, on {name}"]
                for took_ms in (commit_ms(urls[place], 1), commit_ms(urls[place], 20)):
                    row.append(f"{took_ms:.0f} ms ({(took_ms - near_ms) / (2 * ONE_WAY_MS):.1f})")
                cluster.urls = [urls[place], *urls]
                for clients in counts:
                    workload = Workload("", clients, script="insert into far default values;\n")
                    row.append(f"{measure(lab, cluster, workload, options.seconds).per_second:.0f}/s")
                rows.append(row)
    heading = ["", "COMMIT after 1 statement", "After 20", *(f"Clients: {count}" for count in counts)]
    table(f"{ONE_WAY_MS} ms each way (round trips in brackets)", heading, rows)


def snapshots(lab: Lab, options: Namespace) -> None:
    """Both systems take the same steady load at the same time, each with one old snapshot open."""
    parts, workload = 5, Workload("", 4, ("-N", "--rate=100"))
    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        systems = [stack.enter_context(lab.single()), stack.enter_context(lab.pgchorus(options.protocol[0]))]
        for system in systems:
            load(lab, system, 1)
            holder = connect(system.urls[0])
            stack.callback(holder.close)
            holder.execute("begin isolation level repeatable read; select count(*) from pgbench_branches")
        seconds = options.snapshot_seconds // parts

        def row(part: int) -> list[str]:
            results = list(pool.map(lambda system: measure(lab, system, workload, seconds), systems))
            costs = [sum(ms for name, ms in result.cpu_ms.items() if name.startswith("n1 ")) for result in results]
            return [f"{(part + 1) * seconds} s", *(f"{ms:.2f} ms" for ms in costs), f"{costs[1] / costs[0]:.2f}"]

        heading = ["Snapshot's age", *(system.name for system in systems), "Ratio"]
        table("CPU per commit on a node with an old snapshot", heading, map(row, range(parts)))
