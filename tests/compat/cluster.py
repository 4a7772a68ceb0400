"""The servers that checks run against."""

import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import psycopg

HERE = Path(__file__).parent
PATIENCE_SECONDS = 120
Result = TypeVar("Result")


def run(*command: str | Path, owner: Path | None = None, environment: dict[str, str] | None = None) -> str:
    """Returns the output of a command that must succeed. With `owner`, it runs as the owner of that file."""
    user = owner.stat().st_uid if owner else None
    folder, variables = owner or HERE, os.environ | (environment or {})
    done = subprocess.run(
        command, check=False, capture_output=True, text=True, env=variables, cwd=folder, user=user, timeout=600
    )
    assert done.returncode == 0, f"{command}:\n{done.stdout[-2000:]}{done.stderr[-4000:]}"
    return done.stdout


def eventually(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def free_ports(count: int) -> int:
    def is_free(port: int) -> bool:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                return False
        return True

    return next(first for first in range(15000, 16000, count) if all(map(is_free, range(first, first + count))))


@dataclass(frozen=True)
class Address:
    port: int
    database: str = "postgres"
    host: str = "127.0.0.1"

    @property
    def url(self) -> str:
        return f"postgresql://postgres@{self.host}:{self.port}/{self.database}"

    def query(self, sql: str) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else []

    def contents(self) -> dict[str, Any]:
        """A digest of the rows of each table and materialized view, and of the large objects."""
        tables = self.query("""
            select oid::regclass::text from pg_class where relkind in ('r', 'm') and relpersistence <> 't'
            and relnamespace::regnamespace::text not in ('pg_catalog', 'information_schema', 'pgchorus')""")
        digest = "select '{0}', (count(*), sum(hashtextextended(row(r.*)::text, 0))) from only {0} r"
        large_objects = """
            select 'large object ' || oid,
                (md5(lo_get(oid)), lomowner::regrole, lomacl, obj_description(oid, 'pg_largeobject'))
            from pg_largeobject_metadata"""
        return dict(self.query(" union all ".join([large_objects, *(digest.format(table) for (table,) in tables)])))


@dataclass(frozen=True)
class Cluster:
    """One database of the cluster."""

    binary: str
    folder: Path
    bindir: Path
    nodes: list[Address]
    servers: list[Address]
    configs: list[Path]

    def create_database(self, name: str) -> "Cluster":
        self.nodes[0].query(f"create database {name}")
        self.catch_up()
        nodes, servers = ([replace(each, database=name) for each in side] for side in (self.nodes, self.servers))
        return replace(self, nodes=nodes, servers=servers)

    def catch_up(self) -> None:
        for node in self.nodes:
            node.query("set pgchorus.consistency = strong; select")

    def on_every_node(self, work: Callable[[Address], Result]) -> list[Result]:
        """Runs `work` on all nodes at once."""
        self.catch_up()
        with ThreadPoolExecutor(len(self.nodes)) as pool:
            return list(pool.map(work, self.nodes))

    def all_see(self, sql: str, *row: object) -> None:
        seen = self.on_every_node(lambda node: node.query(sql))
        assert seen == [[row]] * len(self.nodes), f"{sql} gives {seen}, not {row}"

    def schema(self, server: Address) -> list[str]:
        dump = run(self.bindir / "pg_dump", "--schema-only", server.url)
        # These lines hold a random key.
        return [line for line in dump.splitlines() if not line.startswith(("\\restrict", "\\unrestrict"))]

    def assert_identical(self) -> None:
        self.catch_up()
        first, *others = ((self.schema(server), server.contents()) for server in self.servers)
        assert all(other == first for other in others), "the replicas differ"

    def verify(self) -> None:
        run(self.binary, "verify", "--config", self.configs[0])

    def new_folder(self, name: str) -> Path:
        """It belongs to the user who runs PostgreSQL, who is never root."""
        folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.folder))
        os.chown(folder, (self.folder / "demo/n1/pgdata").stat().st_uid, -1)
        return folder

    @contextmanager
    def plain_server(self, *settings: str, environment: dict[str, str] | None = None) -> Iterator[Address]:
        """A PostgreSQL server that pgchorus has never touched."""
        pgdata, port = self.new_folder("plain"), free_ports(1)
        run(self.bindir / "initdb", "-Upostgres", "-Atrust", "-EUTF8", "--no-sync", pgdata, owner=pgdata)
        with (pgdata / "postgresql.conf").open("a") as file:
            file.writelines(f"{setting}\n" for setting in settings)
        pg_ctl = (self.bindir / "pg_ctl", "-D", pgdata, "-l", pgdata / "log")
        run(*pg_ctl, "start", "-o", f"-h 127.0.0.1 -p {port} -k '' -F", owner=pgdata, environment=environment)
        try:
            yield Address(port)
        finally:
            run(*pg_ctl, "stop", "--mode=immediate", owner=pgdata)


@contextmanager
def demo(binary: str, folder: Path, size: int = 3, bindir: Path | None = None) -> Iterator[Cluster]:
    manifest = folder / "demo/cluster.json"
    command = [binary, "demo", "--dir", str(manifest.parent), "--port", str(free_ports(size)), "--nodes", str(size)]
    command += ["--pg-bindir", str(bindir)] if bindir else []
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: manifest.exists() or process.poll() is not None, "the cluster is up")
            described = json.loads(manifest.read_text())["nodes"]
            nodes, servers = (
                [Address(int(node[key].rpartition(":")[2].partition("/")[0])) for node in described]
                for key in ("url", "backend_url")
            )
            [(found,)] = servers[0].query("select setting from pg_config where name = 'BINDIR'")
            yield Cluster(binary, folder, Path(found), nodes, servers, [Path(node["config"]) for node in described])
        finally:
            process.terminate()
