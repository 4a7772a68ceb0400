"""Clients that append to lists and read them, and record all that they see."""

import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from random import Random

import psycopg
from history import Append, Consistency, Contents, Level, Outcome, Read, Transaction
from psycopg.rows import TupleRow
from waiting import wait_until

Connection = psycopg.Connection[TupleRow]
# Given a node's name and address, it works there until the event is set.
Client = Callable[[str, str, threading.Event], None]

# Few enough to collide, and each retired before its list grows long.
LIVE_KEYS = 6
APPENDS_PER_KEY = 24
RECONNECT_SECONDS = 0.15
# Between the writes of a lull: long enough for a node to take a read lease.
LULL_GAP_SECONDS = 0.4, 1.0
OLD_READS = "reads may be old"


def connect(address: str) -> Connection:
    # The keepalives notice a container that vanished without closing its connections.
    return psycopg.connect(
        address, autocommit=True, connect_timeout=2, keepalives_idle=1, keepalives_interval=1, keepalives_count=3
    )


class Tables:
    """One history and the tables that it is about. Levels get separate ones, since a mix promises only the weaker."""

    def __init__(self, prefix: str, level: Level) -> None:
        self.level = level
        self.lists = f"{prefix}_{level.name.lower()}_lists"
        self.serials = f"{prefix}_{level.name.lower()}_serials"
        self.history: list[Transaction] = []
        self.values = count(1)
        self.oldest_key = 0
        # Of the append that was acknowledged last, which a stale read is the likeliest to miss.
        self.latest_key = 0
        self.acknowledgement = threading.Condition()

    def create(self, connection: Connection) -> None:
        # A unique index on the id would turn a repeat into an error, and so hide it.
        connection.execute(
            f"create table {self.lists} (key int primary key, items int[] not null);"
            f"create table {self.serials} (transaction int primary key, id bigserial)"
        )

    def drop(self, connection: Connection) -> None:
        connection.execute(f"drop table {self.lists}, {self.serials}")

    def contents(self, connection: Connection) -> Contents:
        lists = {key: tuple(items) for key, items in connection.execute(f"select key, items from {self.lists}")}
        return Contents(lists, tuple(connection.execute(f"select transaction, id from {self.serials}")))

    def any_key(self, random: Random) -> int:
        return self.oldest_key + random.randrange(LIVE_KEYS)

    def perform(self, connection: Connection, transaction: Transaction, random: Random) -> None:
        if random.random() < 0.5:
            self.read(connection, transaction, self.latest_key if random.random() < 0.3 else self.any_key(random))
        else:
            self.append(connection, transaction, self.any_key(random))

    def read(self, connection: Connection, transaction: Transaction, key: int) -> None:
        row = connection.execute(f"select items from {self.lists} where key = %s", [key]).fetchone()
        transaction.operations.append(Read(key, tuple(row[0]) if row else ()))

    def append(self, connection: Connection, transaction: Transaction, key: int) -> None:
        value = next(self.values)
        self.oldest_key = value // APPENDS_PER_KEY
        transaction.operations.append(Append(key, value))
        connection.execute(
            f"insert into {self.lists} as old values (%s, array[%s::int]) "
            "on conflict (key) do update set items = old.items || excluded.items",
            [key, value],
        )

    def draw_serial(self, connection: Connection, transaction: Transaction) -> None:
        rows = connection.execute(f"insert into {self.serials} values (%s) returning id", [transaction.number])
        [(transaction.serial,)] = rows

    def announce(self, commit: Transaction) -> None:
        with self.acknowledgement:
            self.latest_key = commit.appends[-1].key
            self.acknowledgement.notify_all()


class Warnings:
    """A session is told only once that its reads may be old."""

    def __init__(self, connection: Connection) -> None:
        self.of_old_reads = False
        connection.add_notice_handler(self.note)

    def note(self, notice: psycopg.errors.Diagnostic) -> None:
        self.of_old_reads |= notice.sqlstate == "01000" and OLD_READS in (notice.message_primary or "")


@dataclass(frozen=True)
class Crew:
    """The clients of one node."""

    threads: list[threading.Thread]
    stopping: threading.Event


class Workload:
    def __init__(
        self, seed: int, tables: list[Tables], think_seconds: float, consistencies: Iterable[Consistency] = Consistency
    ) -> None:
        self.seed = seed
        self.tables = tables
        self.think_seconds = think_seconds
        # Each node gets one of each.
        self.clients: list[Client] = [
            partial(self.run_client, each, consistency) for each in tables for consistency in consistencies
        ]
        # The clients that are judged as fresh ask for local reads, which the checker must notice.
        self.cheats = False
        self.is_lull = False
        self.next_write_seconds = 0.0
        # The acknowledged writes of all tables.
        self.commits: list[Transaction] = []
        self.crews: dict[str, Crew] = {}
        self.numbers = count(1)
        self.sessions = count(1)
        self.origin_seconds = time.monotonic()

    def now(self) -> float:
        return time.monotonic() - self.origin_seconds

    def transactions(self) -> list[Transaction]:
        return [transaction for tables in self.tables for transaction in tables.history]

    def writers_since(self, seconds: float) -> set[str]:
        """The nodes that have acknowledged a write that began after then."""
        return {commit.node for commit in self.commits if commit.began_seconds > seconds}

    def start(self, node: str, address: str) -> None:
        crew = self.crews[node] = Crew([], threading.Event())
        for client in self.clients:
            crew.threads.append(threading.Thread(target=client, args=(node, address, crew.stopping), daemon=True))
            crew.threads[-1].start()

    def dismiss(self, *nodes: str) -> None:
        for node in nodes:
            self.crews[node].stopping.set()

    def stop(self, *nodes: str) -> None:
        self.dismiss(*nodes)
        threads = [thread for node in nodes for thread in self.crews.pop(node).threads]
        wait_until(f"the clients of {nodes} have their answers", lambda: not any(each.is_alive() for each in threads))

    @contextmanager
    def lull(self) -> Iterator[None]:
        """Writes become rare, and every node reads each one as soon as it is acknowledged."""
        self.is_lull = True
        try:
            yield
        finally:
            self.is_lull = False

    def run_client(
        self, tables: Tables, consistency: Consistency, node: str, address: str, stopping: threading.Event
    ) -> None:
        random = Random(f"{self.seed} {node} {tables.level} {consistency}")
        while not stopping.is_set():
            try:
                with connect(address) as connection:
                    session, warnings = next(self.sessions), Warnings(connection)
                    connection.execute(f"set default_transaction_isolation = '{tables.level.value}'")
                    if consistency is not Consistency.FRESH:
                        connection.execute(f"set pgchorus.consistency = '{consistency.value}'")
                    elif self.cheats:
                        connection.execute("set pgchorus.consistency = 'local'")
                    while not connection.closed and not self.think(tables, random, stopping):
                        transaction = Transaction(
                            next(self.numbers), node=node, session=session, consistency=consistency
                        )
                        self.run_transaction(connection, tables, transaction, random, warnings)
                        # A session that began in a minority may stay read-only, and one that was warned proves nothing.
                        if transaction.warned or (transaction.sqlstate == "25006" and random.random() < 0.3):
                            break
            except psycopg.Error:
                stopping.wait(RECONNECT_SECONDS)

    def think(self, tables: Tables, random: Random, stopping: threading.Event) -> bool:
        """Returns whether to stop."""
        seconds = random.uniform(0, 2 * self.think_seconds)
        if not self.is_lull:
            return stopping.wait(seconds)
        with tables.acknowledgement:
            tables.acknowledgement.wait(seconds)
        return stopping.is_set()

    def run_transaction(
        self, connection: Connection, tables: Tables, transaction: Transaction, random: Random, warnings: Warnings
    ) -> None:
        is_lull = self.is_lull
        may_have_committed = autocommit = is_lull or random.random() < 0.2
        transaction.began_seconds = self.now()
        tables.history.append(transaction)
        try:
            if is_lull and self.now() < self.next_write_seconds:
                tables.read(connection, transaction, tables.latest_key)
            elif is_lull:
                self.next_write_seconds = self.now() + random.uniform(*LULL_GAP_SECONDS)
                tables.append(connection, transaction, tables.any_key(random))
            elif autocommit:
                tables.perform(connection, transaction, random)
            else:
                connection.execute("begin")
                for _ in range(random.randint(2, 4)):
                    tables.perform(connection, transaction, random)
                if transaction.appends and random.random() < 0.5:
                    tables.draw_serial(connection, transaction)
                may_have_committed = True
                connection.execute("commit")
            transaction.outcome = Outcome.COMMITTED
        except psycopg.Error as error:
            record_error(transaction, error, may_have_committed)
        transaction.ended_seconds, transaction.warned = self.now(), warnings.of_old_reads
        if transaction.outcome is not Outcome.COMMITTED:
            connection.rollback()
        elif transaction.appends:
            self.commits.append(transaction)
            tables.announce(transaction)


def record_error(transaction: Transaction, error: psycopg.Error, may_have_committed: bool) -> None:
    """As from PostgreSQL, every ERROR but 08007 is taken as a promise that nothing was committed."""
    transaction.sqlstate, transaction.error = error.sqlstate, str(error).partition("\n")[0]
    refused = error.diag.severity_nonlocalized == "ERROR" and error.sqlstate != "08007"
    transaction.outcome = Outcome.UNKNOWN if may_have_committed and not refused else Outcome.FAILED
    if error.sqlstate == "08007" and (found := re.search(r"Its id is (\S+)\.", error.diag.message_detail or "")):
        transaction.doubt = found[1]
