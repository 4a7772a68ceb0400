"""Each driver, on all nodes at once, adds 100 items and counts to 20 on a row that the nodes fight over."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from uuid import uuid4

import asyncpg
import psycopg
from cluster import Address, Cluster, run
from psycopg.types.json import Jsonb

SCHEMA = """
    create table item (id serial primary key, node int, name text, data bytea, price numeric, made timestamptz,
                       tags text[], extra jsonb, code uuid unique);
    create table counter (id int primary key, n int);
    insert into counter values (1, 0)"""
COUNT = "update counter set n = n + 1"
COLUMNS = "name, data, price, made, tags, code"
SAMPLE = ("żółć'\\", b"\0\xff", Decimal("1.50"), datetime(2020, 2, 29, tzinfo=UTC), ["a,b", None], uuid4())


def check(cluster: Cluster, work: Callable[[Address], object]) -> None:
    cluster.nodes[0].query(SCHEMA)
    cluster.on_every_node(work)
    cluster.all_see("select count(*), count(distinct node), (select n from counter) from item", 300, 3, 60)


def use_psycopg(node: Address) -> None:
    with psycopg.connect(node.url, autocommit=True) as connection, connection.cursor() as cursor:
        sample = (*SAMPLE[:-1], uuid4())
        insert = (
            f"insert into item (node, extra, {COLUMNS}) values (%s, %s, %s, %s, %s, %s, %s, %s) returning {COLUMNS}"
        )
        assert cursor.execute(insert, (node.port, Jsonb({"a": 1}), *sample), binary=True).fetchone() == sample
        cursor.executemany("insert into item (node) values (%s)", [(node.port,)] * 29)
        with connection.pipeline():
            for _ in range(20):
                connection.execute("insert into item (node) values (%s)", (node.port,), prepare=True)
        with connection.transaction():
            with suppress(psycopg.errors.UniqueViolation), connection.transaction():
                cursor.execute("insert into item (code) values (%s)", sample[-1:])
            with cursor.copy("copy item (node) from stdin") as copy:
                for _ in range(50):
                    copy.write_row((node.port,))
        with connection.cursor("held", withhold=True) as held:
            assert len(list(held.execute("select id from item where node = %s", (node.port,)))) == 100

        cursor.execute("listen news")
        cursor.execute(f"update item set name = 'told' where node = {node.port}; notify news")
        assert [each.channel for each in connection.notifies(timeout=60, stop_after=1)] == ["news"]

        counted = 0
        while counted < 20:
            with suppress(psycopg.errors.SerializationFailure):
                with connection.transaction():
                    cursor.execute(COUNT)
                counted += 1


async def use_asyncpg(node: Address) -> None:
    async with asyncpg.create_pool(node.url, min_size=2, max_size=2) as pool:
        sample = (*SAMPLE[:-1], uuid4())
        insert = f"insert into item (node, {COLUMNS}) values ($1, $2, $3, $4, $5, $6, $7) returning {COLUMNS}"
        assert tuple(await pool.fetchrow(insert, node.port, *sample) or ()) == sample
        await asyncio.gather(*(pool.execute("insert into item (node) values ($1)", node.port) for _ in range(19)))
        await pool.executemany("insert into item (node) values ($1)", [(node.port,)] * 30)
        await pool.copy_records_to_table("item", records=[(node.port,)] * 50, columns=["node"])
        # A timeout sends a cancel request.
        with suppress(TimeoutError):
            await pool.execute("insert into item (node) select 0 from pg_sleep(3600)", timeout=0.2)

        async with pool.acquire() as connection:
            async with connection.transaction(isolation="repeatable_read", readonly=True):
                rows = connection.cursor("select id from item where node = $1", node.port, prefetch=7)
                assert len([row async for row in rows]) == 100
            counted = 0
            while counted < 20:
                with suppress(asyncpg.SerializationError):
                    async with connection.transaction(isolation="serializable"):
                        await connection.fetch(COUNT)
                    counted += 1


def check_psycopg(cluster: Cluster) -> None:
    check(cluster, use_psycopg)


def check_asyncpg(cluster: Cluster) -> None:
    check(cluster, lambda node: asyncio.run(use_asyncpg(node)))


def check_jdbc(cluster: Cluster) -> None:
    following = dict(zip(cluster.nodes, cluster.nodes[1:] + cluster.nodes[:1], strict=True))
    check(cluster, lambda node: run("java", "Jdbc.java", str(node.port), node.database, str(following[node].port)))
    cluster.all_see("select count(*), sum(length(lo_get(oid))) from pg_largeobject_metadata", 3, 3 * 200_000)
    cluster.verify()


def check_node_postgres(cluster: Cluster) -> None:
    check(cluster, lambda node: run("node", "node_postgres.js", str(node.port), node.database))
