"""PgBouncer in transaction mode, which gives each statement of a client another connection to the server."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import psycopg
from cluster import Address, free_ports
from service import service
from setting import Counts, Setting

CLIENTS, ROUNDS, POOL_SIZE = 2, 150, 6
CONFIG = """
[databases]
* = host=127.0.0.1 port={server} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = {size}
server_round_robin = 1
"""


def connect(pooler: Address) -> psycopg.Connection[tuple[Any, ...]]:
    return psycopg.connect(pooler.url, autocommit=True, prepare_threshold=None)


def fill_pool(pooler: Address) -> None:
    with ExitStack() as stack:
        for _ in range(POOL_SIZE):
            stack.enter_context(connect(pooler)).execute("begin")


def write_and_read(pooler: Address, client: int) -> list[tuple[bool, bool]]:
    """Says of each read whether it was stale, and whether another server answered it than took the write."""
    reads = []
    with connect(pooler) as connection:
        connection.execute("insert into counter values (%s, 0)", (client,))
        for number in range(1, ROUNDS + 1):
            write = "update counter set n = n + 1 where client = %s returning current_setting('port')"
            [(writer,)] = connection.execute(write, (client,))
            read = "select n, current_setting('port') from counter where client = %s"
            [(seen, reader)] = connection.execute(read, (client,))
            reads.append((seen != number, reader != writer))
    return reads


def check_pgbouncer(setting: Setting) -> Counts:
    pooler, config = replace(setting.address, port=free_ports(1)), setting.folder / "pgbouncer.ini"
    config.write_text(CONFIG.format(server=setting.address.port, port=pooler.port, size=POOL_SIZE))
    with service(setting.folder / "pgbouncer.log", "pgbouncer", config, owner=setting.folder) as pgbouncer:
        pgbouncer.wait_for(pooler.port)
        fill_pool(pooler)
        pooler.query("create table counter (client int primary key, n int)")
        with ThreadPoolExecutor(CLIENTS) as pool:
            reads = [read for some in pool.map(write_and_read, [pooler] * CLIENTS, range(CLIENTS)) for read in some]
    stale, elsewhere = map(sum, zip(*reads, strict=True))
    assert stale == 0, f"{stale} of {len(reads)} reads were stale"
    assert (elsewhere > 0) == setting.kind.has_several_writers, f"{elsewhere} reads went to another server"
    setting.assert_sees("select sum(n) from counter", CLIENTS * ROUNDS)
    return {"reads": len(reads), "on another server than the write": elsewhere, "stale": stale}
