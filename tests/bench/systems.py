"""What is measured: pgchorus, and the peers that a user would otherwise run. All have the same PostgreSQL settings."""

import json
import os
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import psycopg
from processes import SERVER_USER, eventually, free_ports, has_ended, run, running

SETTINGS = "\nshared_buffers = 256MB\nmax_wal_size = 4GB\nlog_min_messages = log\nlog_min_error_statement = panic\n"
Connection = psycopg.Connection[tuple[Any, ...]]


def connect(url: str) -> Connection:
    return psycopg.connect(url, autocommit=True)


def ask(url: str, query: str) -> Any:
    """The first value of the result, or nothing while the server does not answer."""
    try:
        with connect(url) as connection:
            return next(iter(connection.execute(query)))[0]
    except (psycopg.OperationalError, psycopg.errors.ReadOnlySqlTransaction):
        return None


def url_of(port: int) -> str:
    return f"postgresql://postgres@127.0.0.1:{port}/postgres"


def append(path: Path, text: str) -> None:
    path.write_text(path.read_text() + text)


@dataclass
class System:
    name: str
    urls: list[str]
    """Where clients may write."""
    processes: dict[str, int]
    """By what they are, such as `n1 proxy`."""
    catch_up: Callable[[], None] = field(default=lambda: None)
    """Returns when every replica has applied every commit."""


class Cluster(System):
    def __init__(self, name: str, binary: Path, nodes: list[dict[str, Any]], stack: ExitStack) -> None:
        processes = {}
        for node in nodes:
            processes[f"{node['name']} proxy"] = node["pid"]
            processes[f"{node['name']} server"] = int(Path(node["pgdata"], "postmaster.pid").read_text().split()[0])
        super().__init__(name, [node["url"] for node in nodes], processes, self.await_commits)
        self.binary, self.nodes, self.stack = binary, nodes, stack

    def await_commits(self) -> None:
        for url in self.urls:
            eventually(partial(ask, f"{url}?options=-cpgchorus.consistency%3Dstrong", "select 1"), "a node serves")

    def proxies(self) -> list[int]:
        return [node["pid"] for node in self.nodes]

    def leader(self) -> int | None:
        rows = run(self.binary, "status", "--config", self.nodes[0]["config"]).splitlines()[1:]
        return next((place for place, row in enumerate(rows) if "leader" in row.split()), None)

    def elections(self) -> int:
        log = Path(self.nodes[0]["config"]).with_name("pgchorus.log").read_text()
        return len({line.split()[-1] for line in log.splitlines() if " leads in term " in line})

    def stop_proxies(self, proxies: list[int]) -> None:
        for pid in proxies:
            os.kill(pid, signal.SIGTERM)
        eventually(lambda: all(map(has_ended, proxies)), "the proxies have stopped")

    def start_proxy(self, node: dict[str, Any]) -> None:
        proxy = running(Path(node["config"]).with_name("pgchorus.log"), self.binary, "run", "--config", node["config"])
        node["pid"] = self.processes[f"{node['name']} proxy"] = self.stack.enter_context(proxy).pid

    def restart_proxies(self, edit: Callable[[str], str]) -> None:
        """With each one's configuration changed."""
        self.stop_proxies(self.proxies())
        for node in self.nodes:
            config = Path(node["config"])
            config.write_text(edit(config.read_text()))
            self.start_proxy(node)
        self.await_commits()


@dataclass
class Lab:
    binary: Path
    bindir: Path

    @contextmanager
    def scratch(self) -> Iterator[tuple[Path, ExitStack]]:
        with tempfile.TemporaryDirectory(prefix="pgchorus-bench-") as folder, ExitStack() as stack:
            os.chmod(folder, 0o755)
            if SERVER_USER is not None:
                shutil.chown(folder, SERVER_USER)
            yield Path(folder), stack

    def start_server(self, pgdata: Path, stack: ExitStack, *options: str) -> tuple[int, int]:
        """Returns its port and its process."""
        port, log = free_ports(), pgdata.with_suffix(".log")
        command: tuple[str | Path, ...] = (
            self.bindir / "postgres",
            "-D",
            pgdata,
            "-h127.0.0.1",
            f"-p{port}",
            "-k.",
            *options,
        )
        server = stack.enter_context(running(log, *command, user=SERVER_USER))
        eventually(lambda: ask(url_of(port), "select 1"), "PostgreSQL answers")
        return port, server.pid

    def new_server(self, pgdata: Path, stack: ExitStack) -> tuple[int, int]:
        options = ("-Upostgres", "-Atrust", "-EUTF8", "--locale=C.UTF-8", "--no-sync")
        run(self.bindir / "initdb", *options, pgdata, user=SERVER_USER)
        append(pgdata / "postgresql.conf", SETTINGS)
        return self.start_server(pgdata, stack)

    @contextmanager
    def single(self) -> Iterator[System]:
        with self.scratch() as (folder, stack):
            port, pid = self.new_server(folder / "n1", stack)
            yield System("one server", [url_of(port)], {"n1 server": pid})

    @contextmanager
    def pgbouncer(self) -> Iterator[System]:
        """It reaches its server through a socket, as our proxies do."""
        with self.scratch() as (folder, stack):
            (server_port, pid), port = self.new_server(folder / "n1", stack), free_ports()
            (folder / "users").write_text('"postgres" ""\n')
            (folder / "pgbouncer.ini").write_text(
                f"[databases]\n* = host={folder}/n1 port={server_port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
                f"listen_port = {port}\nunix_socket_dir =\nauth_type = trust\nauth_file = {folder}/users\n"
            )
            proxy = stack.enter_context(
                running(folder / "log", "pgbouncer", folder / "pgbouncer.ini", user=SERVER_USER)
            )
            eventually(lambda: ask(url_of(port), "select 1"), "PgBouncer answers")
            yield System("PgBouncer", [url_of(port)], {"n1 proxy": proxy.pid, "n1 server": pid})

    @contextmanager
    def syncrep(self) -> Iterator[System]:
        """A primary and two standbys, one of which must flush each commit."""
        with self.scratch() as (folder, stack):
            port, pid = self.new_server(folder / "n1", stack)
            url, processes = url_of(port), {"n1 server": pid}
            for name in ("n2", "n3"):
                options = ("-d", url, "-RN", "-cfast", "-C", f"-S{name}")
                run(self.bindir / "pg_basebackup", *options, "-D", folder / name, user=SERVER_USER)
                processes[f"{name} server"] = self.start_server(folder / name, stack, f"--cluster_name={name}")[1]
            with connect(url) as primary:
                primary.execute("alter system set synchronous_standby_names = 'any 1 (n2, n3)'")
                primary.execute("select pg_reload_conf()")

            def catch_up() -> None:
                reached = f"sync_state = 'quorum' and replay_lsn >= '{ask(url, 'select pg_current_wal_flush_lsn()')}'"
                query = f"select count(*) = 2 from pg_stat_replication where {reached}"
                with connect(url) as primary:
                    eventually(lambda: primary.execute(query).fetchone() == (True,), "the standbys have caught up")

            catch_up()
            yield System("syncrep", [url], processes, catch_up)

    @contextmanager
    def pgchorus(self, protocol: str, nodes: int = 3, settings: str = "") -> Iterator[Cluster]:
        with self.scratch() as (folder, stack):
            manifest = folder / "demo" / "cluster.json"
            options = (f"--nodes={nodes}", f"--protocol={protocol}", f"--port={free_ports(nodes)}")
            command = (self.binary, "demo", "--dir", manifest.parent, "--pg-bindir", self.bindir, *options)
            demo = stack.enter_context(running(folder / "log", *command))
            eventually(lambda: manifest.exists() or demo.poll() is not None, "the demo has started")
            assert manifest.exists(), (folder / "log").read_text()
            members = json.loads(manifest.read_text())["nodes"]
            for pgdata in (Path(node["pgdata"]) for node in members):
                append(pgdata / "postgresql.conf", SETTINGS + settings)
                run(self.bindir / "pg_ctl", "-D", pgdata, "-l", pgdata / "log", "restart", user=SERVER_USER)
            cluster = Cluster(f"{protocol}, {nodes} nodes", self.binary, members, stack)
            cluster.await_commits()
            yield cluster
