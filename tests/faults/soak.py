"""Steady updates on every node of a demo cluster, to show whether memory or disk grows."""

import json
import math
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypedDict

from proof import postgres_program
from testbed import run
from waiting import Failure, wait_until
from workload import connect

ROWS = 10_000
SCRIPT = f"\\set id random(1, {ROWS})\nupdate counters set count = count + 1 where id = :id\n"
OWN_TABLES_BYTES = """
    select sum(pg_total_relation_size(oid))::bigint from pg_class
    where relnamespace = 'pgchorus'::regnamespace and relkind = 'r'
"""


class Node(TypedDict):
    name: str
    url: str
    backend_url: str
    state_dir: str
    pid: int


@contextmanager
def process(*command: str | Path) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.terminate()
            child.communicate()


def folder_bytes(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total


def measure(node: Node) -> list[int]:
    with connect(node["backend_url"]) as connection:
        [(tables_bytes,)] = connection.execute(OWN_TABLES_BYTES)
    resident_bytes = 1024 * int(run("ps", "-o", "rss=", "-p", str(node["pid"])))
    return [resident_bytes, folder_bytes(Path(node["state_dir"])), tables_bytes]


def print_row(nodes: list[Node], minutes: float) -> None:
    with connect(nodes[0]["url"]) as connection:
        [(commits,)] = connection.execute("select sum(count) from counters")
    print(f"{minutes:6.1f} {commits:9}", *(f"{size / 2**20:9.1f}" for node in nodes for size in measure(node)))


def soak(binary: Path, protocol: str, minutes: float, transactions_per_second: float, port: int) -> bool:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pgchorus-soak-")))
        # Under root, PostgreSQL runs as another user.
        folder.chmod(0o755)
        manifest, script = folder / "demo/cluster.json", folder / "update.sql"
        script.write_text(SCRIPT)
        options = "--port", str(port), "--protocol", protocol
        demo = stack.enter_context(process(binary, "demo", "--dir", manifest.parent, *options))
        wait_until("the demo is up", lambda: manifest.exists() or demo.poll() is not None)
        if demo.poll() is not None:
            raise Failure("the demo did not start")
        nodes: list[Node] = json.loads(manifest.read_text())["nodes"]
        with connect(nodes[0]["url"]) as connection:
            connection.execute("create table counters (id int primary key, count int not null default 0)")
            connection.execute(f"insert into counters select generate_series(1, {ROWS})")
        for node in nodes:
            with connect(node["url"]) as connection:
                connection.execute("set pgchorus.consistency = 'strong'")
                connection.execute("select from counters limit 1")

        pgbench = [postgres_program("pgbench"), "--no-vacuum", "--client=4", "--max-tries=100", f"--file={script}"]
        pgbench += [f"--rate={transactions_per_second / len(nodes)}", f"--time={round(minutes * 60)}"]
        print("Each proxy's resident memory, its state folder and the tables of the schema pgchorus, in MB:")
        columns = (f"{node['name']} {column}" for node in nodes for column in ("memory", "state", "tables"))
        print(f"{'minute':>6} {'commits':>9}", *(f"{column:>9}" for column in columns))
        print_row(nodes, 0)
        began = time.monotonic()
        loads = [stack.enter_context(process(*pgbench, node["url"])) for node in nodes]
        for minute in range(1, math.ceil(minutes)):
            time.sleep(max(0, began + 60 * minute - time.monotonic()))
            print_row(nodes, minute)
            if any(load.poll() for load in loads):
                return False
        succeeded = all(load.wait() == 0 for load in loads)
        print_row(nodes, minutes)
        return succeeded
