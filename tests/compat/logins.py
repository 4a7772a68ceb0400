"""Clients, with their default settings, log in by each method that asks something of them."""

import asyncio
import json
import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from pathlib import Path

import asyncpg
from cluster import Address, Cluster, demo, eventually, free_ports, run
from network import networked
from service import service

# The answer is whether the link from the proxy to PostgreSQL is encrypted too.
VISIT = "insert into visit select ssl::text from pg_stat_ssl where pid = pg_backend_pid() returning ssl"
REALM = "PGCHORUS.TEST"
KERBEROS_CONFIG = """
[libdefaults]
default_realm = {realm}
dns_lookup_kdc = false
dns_lookup_realm = false
dns_canonicalize_hostname = false
qualify_shortname = ""
rdns = false
udp_preference_limit = 1
[realms]
{realm} = {{
    kdc = 127.0.0.1:{port}
    kdc_listen = 127.0.0.1:{port}
    kdc_tcp_listen = 127.0.0.1:{port}
    database_name = {folder}/principals
    key_stash_file = {folder}/stash
}}
"""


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


def add_rule(cluster: Cluster, rule: str) -> None:
    """Puts it first in each server's pg_hba.conf."""
    for server in cluster.servers:
        [(path, loaded)] = server.query("select current_setting('hba_file'), pg_conf_load_time()")
        Path(path).write_text(f"{rule}\n{Path(path).read_text()}")
        server.query("select pg_reload_conf()")
        eventually(partial(has_reloaded, server, loaded), "PostgreSQL has read its rules")


def has_reloaded(server: Address, before: datetime) -> bool:
    return server.query("select pg_conf_load_time()") != [(before,)]


def check_tls_logins(others: Cluster) -> None:
    """By SCRAM, to a proxy that takes nothing but TLS."""
    with demo(others.binary, others.folder / "secured", size=1) as cluster:
        [node], [server], pgdata = cluster.nodes, cluster.servers, cluster.folder / "demo/n1/pgdata"
        node.query("create role ann login password 'secret'; create table visit (ssl text); grant all on visit to ann")
        add_rule(cluster, "host all ann all scram-sha-256")
        with secured_proxy(cluster):
            all_log_in(cluster, "false")

            make_certificate(pgdata)
            server.query("alter system set ssl = on")
            server.query("select pg_reload_conf()")
            eventually(lambda: server.query("show ssl") == [("on",)], "PostgreSQL offers TLS")
            all_log_in(cluster, "true")


def check_password_logins(others: Cluster) -> None:
    """A client cannot tell `password` from `ldap`, `pam`, `radius` or `bsd`."""
    with demo(others.binary, others.folder / "passwords", size=1) as cluster:
        cluster.nodes[0].query("create role ann login; create table visit (ssl text); grant all on visit to ann")
        cluster.nodes[0].query("set password_encryption = md5; alter role ann password 'secret'")
        for method in ("password", "md5"):
            add_rule(cluster, f"local all ann {method}\nhost all ann all {method}")
            all_log_in(cluster, "false")


@contextmanager
def kerberos(folder: Path) -> Iterator[dict[str, str]]:
    """Runs a KDC, and leaves the server's key and ann's ticket in `folder`. Yields the environment of a client."""
    port, config = free_ports(1), folder / "krb5.conf"
    config.write_text(KERBEROS_CONFIG.format(realm=REALM, port=port, folder=folder))
    environment = {"KRB5_CONFIG": str(config), "KRB5_KDC_PROFILE": str(config), "KRB5CCNAME": f"{folder}/tickets"}
    tool = partial(run, owner=folder, environment=environment)
    tool("kdb5_util", "create", "-s", "-P", "only-for-tests")
    for principal, keytab in (("postgres/127.0.0.1", "server.keytab"), ("ann", "ann.keytab")):
        tool("kadmin.local", "addprinc", "-randkey", principal)
        tool("kadmin.local", "ktadd", "-k", folder / keytab, principal)
    with service(folder / "kdc.log", "krb5kdc", "-n", owner=folder, environment=environment) as kdc:
        kdc.wait_for(port)
        tool("kinit", "-k", "-t", folder / "ann.keytab", "ann")
        yield environment


def check_kerberos_logins(others: Cluster) -> None:
    """The server's last token gets no answer. A client with a ticket first asks for encryption, which is declined."""
    folder = others.new_folder("kerberos")
    with (
        kerberos(folder) as environment,
        networked(others, f"krb_server_keyfile = '{folder}/server.keytab'") as network,
    ):
        cluster = network.cluster
        cluster.nodes[0].query("create role ann login; create role bob login")
        cluster.nodes[0].query("create table visit (who text); grant all on visit to ann")
        add_rule(cluster, "host all ann,bob all gss include_realm=0")

        def psql(node: Address, user: str, options: str = "", tickets: str = "tickets") -> str:
            visit = "insert into visit select principal from pg_stat_gssapi where pid = pg_backend_pid() returning who"
            login = f"host=127.0.0.1 hostaddr={node.host} port={node.port} dbname=postgres user={user} {options}"
            variables = environment | {"KRB5CCNAME": f"{folder}/{tickets}"}
            try:
                return run(cluster.bindir / "psql", "-XAtqw", "-c", visit, login, environment=variables).strip()
            except AssertionError as error:
                return str(error)

        for node in cluster.nodes:
            for route in ("local", "writer"):
                outcome = psql(node, "ann", f"options=-cpgchorus.route={route}")
                assert outcome == f"ann@{REALM}", outcome
            assert 'GSSAPI authentication failed for user "bob"' in psql(node, "bob")
            assert "No Kerberos credentials" in psql(node, "ann", tickets="none")
            assert "support GSSAPI encryption" in psql(node, "ann", "gssencmode=require")
        cluster.all_see("select count(*) from visit", 6)
