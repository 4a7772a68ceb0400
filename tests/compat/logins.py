"""Each client, with its default settings, logs in by SCRAM to a proxy that takes nothing but TLS."""

import asyncio
import json
import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import asyncpg
from cluster import Cluster, demo, eventually, run

# The answer is whether the link from the proxy to PostgreSQL is encrypted too.
VISIT = "insert into visit select ssl::text from pg_stat_ssl where pid = pg_backend_pid() returning ssl"


def with_psql(cluster: Cluster, password: str) -> str:
    return run(cluster.bindir / "psql", "-XAtqw", "-c", VISIT, url(cluster, password)).strip()


def with_jdbc(cluster: Cluster, password: str) -> str:
    address = f"jdbc:postgresql://127.0.0.1:{cluster.nodes[0].port}/postgres?user=ann&password={password}"
    return run("java", "Login.java", address, VISIT).strip()


def with_asyncpg(cluster: Cluster, password: str) -> str:
    async def visit() -> str:
        async with asyncpg.create_pool(url(cluster, password), min_size=1) as pool:
            return str(await pool.fetchval(VISIT))

    return asyncio.run(visit())


def url(cluster: Cluster, password: str) -> str:
    return f"postgresql://ann:{password}@127.0.0.1:{cluster.nodes[0].port}/postgres"


def all_log_in(cluster: Cluster, answer: str) -> None:
    for client in (with_psql, with_jdbc, with_asyncpg):
        assert client(cluster, "secret") == answer, client
        try:
            outcome = client(cluster, "wrong")
        except (AssertionError, asyncpg.PostgresError) as error:
            outcome = str(error)
        # Refused under TLS, asyncpg tries again without, and reports only that.
        assert "password authentication failed" in outcome or "only encrypted" in outcome, (client, outcome)


def make_certificate(folder: Path) -> None:
    """Under the names that PostgreSQL looks for."""
    options = "req -x509 -nodes -subj /CN=localhost -newkey rsa:2048 -out server.crt -keyout server.key"
    run("openssl", *options.split(), owner=folder)


def is_ready(cluster: Cluster) -> bool:
    return subprocess.call([cluster.bindir / "pg_isready", "-qd", cluster.nodes[0].url]) == 0


@contextmanager
def secured_proxy(cluster: Cluster) -> Iterator[None]:
    """Takes the place of the demo's, and reaches PostgreSQL by its port, where that can offer TLS."""
    [node] = json.loads((cluster.folder / "demo/cluster.json").read_text())["nodes"]
    os.kill(node["pid"], signal.SIGKILL)
    eventually(lambda: not is_ready(cluster), "the demo's proxy has gone")

    config = Path(node["config"])
    make_certificate(config.parent)
    kept = [line for line in config.read_text().splitlines() if not line.startswith("postgres =")]
    added = ["tls_certificate = 'server.crt'", "tls_key = 'server.key'", "require_tls = true"]
    config.write_text("\n".join([f"postgres = '{cluster.servers[0].url}'", *added, *kept]))
    with subprocess.Popen([cluster.binary, "run", "--config", config]) as proxy:
        try:
            eventually(lambda: is_ready(cluster), "the secured proxy is up")
            yield
        finally:
            proxy.terminate()


def check_tls_logins(others: Cluster) -> None:
    with demo(others.binary, others.folder / "secured", size=1) as cluster:
        [node], [server], pgdata = cluster.nodes, cluster.servers, cluster.folder / "demo/n1/pgdata"
        node.query("create role ann login password 'secret'; create table visit (ssl text); grant all on visit to ann")
        rules = pgdata / "pg_hba.conf"
        rules.write_text(f"host all ann all scram-sha-256\n{rules.read_text()}")
        server.query("select pg_reload_conf()")
        with secured_proxy(cluster):
            all_log_in(cluster, "false")

            make_certificate(pgdata)
            server.query("alter system set ssl = on")
            server.query("select pg_reload_conf()")
            eventually(lambda: server.query("show ssl") == [("on",)], "PostgreSQL offers TLS")
            all_log_in(cluster, "true")
