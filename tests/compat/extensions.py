"""Extensions that people run. The statements of a script go to each node in turn, and must answer as on a plain server."""

import os
import re
import time
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import psycopg
from cluster import HERE, Address, Cluster, demo, eventually, free_ports, run
from network import HOSTS, Network, configure, networked

CONTRIB = """
    adminpack amcheck autoinc bloom btree_gin btree_gist citext cube dblink dict_int dict_xsyn earthdistance file_fdw
    fuzzystrmatch hstore insert_username intagg intarray isn lo ltree moddatetime old_snapshot pageinspect
    pg_buffercache pg_freespacemap pg_logicalinspect pg_prewarm pg_stat_statements pg_surgery pg_trgm pg_visibility
    pg_walinspect pgcrypto pgrowlocks pgstattuple postgres_fdw refint seg sslinfo tablefunc tcn tsm_system_rows
    tsm_system_time unaccent uuid-ossp xml2"""
PRELOAD = "shared_preload_libraries = 'pg_cron, pg_stat_statements'"


def create_contrib(server: Address) -> list[str]:
    """Some of it is only in some versions."""
    available = {name for (name,) in server.query("select name from pg_available_extensions")}
    return [f'create extension "{name}"' for name in CONTRIB.split() if name in available]


def follow_script(others: Cluster, name: str, *prelude: str) -> None:
    cluster, script = others.create_database(name), (HERE / f"extension_scripts/{name}.sql").read_text()
    with cluster.plain_server() as server:
        server.query(f"create database {name}")
        plain = replace(server, database=name)
        for node, statement in zip(cycle(cluster.nodes), [*prelude, *script.split(";\n")[:-1]]):
            try:
                expected, seen = (each.query(statement.replace("{port}", str(each.port))) for each in (plain, node))
                assert seen == expected, f"{seen}, not {expected}"
            except Exception as error:
                error.add_note(f"--- in {name}.sql: {statement.strip()}")
                raise
    cluster.assert_identical()
    cluster.verify()


def try_statistics(others: Cluster) -> None:
    """Each server counts the statements of its own clients."""
    cluster = others.create_database("statistics")
    cluster.nodes[0].query("create extension pg_stat_statements; create table counted (n int)")
    cluster.nodes[1].query("select pg_stat_statements_reset()")
    for calls, node in enumerate(cluster.nodes):
        for n in range(calls):
            node.query(f"insert into counted values ({n})")
    calls_seen = (
        "select coalesce(sum(calls), 0) from pg_stat_statements where query = 'insert into counted values ($1)'"
    )
    assert cluster.on_every_node(lambda node: node.query(calls_seen)) == [[(0,)], [(1,)], [(2,)]]
    cluster.verify()


def try_surgery(node: Address) -> None:
    for function in ("heap_force_kill", "heap_force_freeze"):
        assert refusal(node, f"select {function}('result', array['(0,1)'::tid])") == "0A000"


def refusal(node: Address, sql: str) -> str | None:
    try:
        node.query(sql)
    except psycopg.Error as error:
        return error.sqlstate
    return None


def advice_on_cron(cluster: Cluster, number: int) -> set[str]:
    advice = run(cluster.binary, "check", "--config", cluster.configs[number])
    return set(re.findall(r"(?<=setting )cron\.\w+|scheduler has ended", advice))


def revive_scheduler(network: Network, number: int) -> None:
    """A full copy ends it, and only newer releases of pg_cron start it again."""
    if "scheduler has ended" in advice_on_cron(network.cluster, number):
        assert "restart this node's PostgreSQL" in network.proxies[number].log.read_text()
        network.restart_server(number)
    assert advice_on_cron(network.cluster, number) == {"cron.host"}


def try_cron_as_ordinary_role(cluster: Cluster) -> None:
    first, second, third = cluster.nodes
    first.query("create role ann; create role bob; grant usage on schema cron to ann, bob")
    first.query("set role ann; select cron.schedule('yearly', '0 0 1 1 *', 'select')")
    [(job,)] = second.query("select jobid from cron.job")
    second.query(f"select cron.alter_job({job}, active := false)")
    assert refusal(third, f"set role bob; select cron.unschedule({job})")
    assert third.query("select count(*) from cron.job") == [(1,)]
    third.query(f"set role ann; select cron.unschedule({job})")
    cluster.all_see("select count(*) from cron.job", 0)


def try_cron(network: Network) -> None:
    """A job is due at the start of each minute."""
    cluster = network.cluster
    for number in range(len(cluster.nodes)):
        revive_scheduler(network, number)
    cluster.nodes[0].query("create extension pg_cron")
    try_cron_as_ordinary_role(cluster)
    cluster.nodes[1].query("create table tick (job text, minute timestamptz, port text)")
    tick = "insert into tick values ('{}', date_trunc('minute', now()), current_setting('port'))"
    for node, job in zip(cluster.nodes[1:], ("kept", "dropped"), strict=True):
        node.query(f"select cron.schedule('{job}', '* * * * *', $${tick.format(job)}$$)")

    def await_tick(node: Address, condition: str) -> None:
        def has_ticked() -> bool:
            time.sleep(1)
            return bool(node.query(f"select 1 from tick where {condition}"))

        eventually(has_ticked, f"there is a tick where {condition}")
        # A second run would have come by then.
        time.sleep(3)

    await_tick(cluster.nodes[0], "job = 'dropped'")
    [(port,)] = cluster.nodes[0].query("select distinct port from tick")
    writer = [server.port for server in cluster.servers].index(int(port))
    survivor = cluster.nodes[writer - 1]
    assert survivor.query("select cron.unschedule('dropped')") == [(True,)]
    network.stop(writer)
    await_tick(survivor, f"port <> '{port}'")
    network.start(writer)

    cluster.all_see("select count(*) from tick where job = 'dropped'", 1)
    cluster.all_see("select count(*) = count(distinct minute) from tick where job = 'kept'", True)
    cluster.verify()


def rebuild(network: Network) -> None:
    cluster = network.cluster
    run(cluster.binary, "rebuild", "--config", cluster.configs[2])
    eventually(lambda: network.takes_writes(2), "the rebuilt node takes writes")
    cluster.verify()
    revive_scheduler(network, 2)
    cluster.nodes[2].query("select cron.unschedule('kept')")
    cluster.all_see("select count(*) from cron.job", 0)


def uninstall(network: Network) -> None:
    """The extensions get their own code back."""
    network.cluster.verify()
    network.stop(2)
    run(network.cluster.binary, "uninstall", "--force", "--config", network.cluster.configs[2])
    server = network.cluster.servers[2]
    server.query("select cron.schedule('again', '0 0 1 1 *', 'select'); select cron.unschedule('again')")
    replace(server, database="contrib").query("select heap_force_kill('result', array['(0,1)'::tid])")


def try_advice(others: Cluster) -> None:
    with others.plain_server(PRELOAD, "cron.use_background_workers = on") as server:
        configs = configure(others.new_folder("advice"), [server] * len(HOSTS), free_ports(2))
        advice = advice_on_cron(replace(others, configs=configs), 0)
    assert advice >= {"cron.host", "cron.log_run", "cron.use_background_workers"}, advice


def check_extensions(others: Cluster) -> None:
    try_advice(others)
    with networked(others, PRELOAD, "cron.log_run = off") as network:
        follow_script(network.cluster, "contrib", *create_contrib(others.servers[0]))
        try_surgery(replace(network.cluster.nodes[1], database="contrib"))
        follow_script(network.cluster, "partman")
        follow_script(network.cluster, "postgis")
        try_statistics(network.cluster)
        try_cron(network)
        rebuild(network)
        uninstall(network)
    with demo(others.binary, others.folder / "pgvector", bindir=Path(os.environ["PGVECTOR_BINDIR"])) as cluster:
        follow_script(cluster, "pgvector")
        follow_script(cluster, "contrib", *create_contrib(cluster.servers[0]))
