"""Clients that take advisory locks. A holder counts the rows of its key, and then inserts one that has that count.

Contenders pass a few keys around quickly. Each node also has a keeper, which holds a key of its own in silence, so that
every fault strikes a holder. The contenders try those keys too, and as soon as one succeeds the keeper uses its lock.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from random import Random

import psycopg
from exclusion import check_locks, grants_by_key
from history import Anomaly, Consistency, Contents, Outcome, Tenure
from psycopg.rows import TupleRow
from waiting import POLL_SECONDS, Failure
from workload import RECONNECT_SECONDS, Connection, Workload, connect, record_error

BUSY_KEYS = 2
THINK_SECONDS = 0.15
KEEP_SECONDS = 20, 40


class Locks:
    def __init__(self, prefix: str, workload: Workload, think_seconds: float = THINK_SECONDS) -> None:
        self.table = f"{prefix}_turns"
        self.workload = workload
        self.think_seconds = think_seconds
        self.history: list[Tenure] = []
        self.unused_keys = count(BUSY_KEYS)
        self.kept_keys: dict[str, int] = {}
        self.latest_holders: dict[int, Tenure] = {}
        # A holder sees what the last one committed even if it asks for no fresh reads.
        workload.clients += [
            partial(self.run_client, self.keep, Consistency.FRESH),
            partial(self.run_client, self.contend, Consistency.FRESH),
            partial(self.run_client, self.contend, Consistency.LOCAL),
        ]

    def create(self, connection: Connection) -> None:
        # No two rows conflict, so only the lock keeps their counts apart.
        connection.execute(f"create table {self.table} (tenure int primary key, key int not null, seen int not null)")

    def drop(self, connection: Connection) -> None:
        connection.execute(f"drop table {self.table}")

    def contents(self, connection: Connection) -> Contents:
        return Contents({}, tuple(connection.execute(f"select tenure, seen from {self.table}")))

    def check(self, finals: dict[str, Contents]) -> list[Anomaly]:
        return check_locks(self.history, finals)

    def take_all(self, connection: Connection) -> None:
        """Once the clients have gone, no lock may be left."""
        for key in list(self.latest_holders):
            if connection.execute("select pg_try_advisory_xact_lock(%s)", [key]).fetchone() != (True,):
                raise Failure(f"lock {key} is still taken")

    def holders_since(self, seconds: float) -> set[str]:
        return {each.node for each in self.history if each.began_seconds > seconds and each.granted_seconds}

    def summary(self) -> str:
        keys = grants_by_key(self.history).values()
        holders = [tenure for grants in keys for _, tenure in grants]
        inserts = sum(each.inserts and each.outcome is Outcome.COMMITTED for each in holders)
        conflicts = sum(each.sqlstate == "40001" for each in holders)
        ended = sum(each.error is not None for each in holders) - conflicts
        return f"of {len(holders)} lock holders, {inserts} inserted, {conflicts} got 40001 and {ended} another error"

    def lock_number(self, node: str, key: int) -> int:
        return key

    def run_client(
        self,
        play: Callable[[Connection, Tenure, Random, threading.Event], None],
        consistency: Consistency,
        node: str,
        address: str,
        stopping: threading.Event,
    ) -> None:
        random = Random(f"{self.workload.seed} {node} {play.__name__} {consistency}")
        while not stopping.is_set():
            with suppress(psycopg.Error), connect(address) as connection:
                session = next(self.workload.sessions)
                if consistency is Consistency.LOCAL:
                    connection.execute("set pgchorus.consistency = 'local'")
                while not stopping.wait(random.uniform(0, 2 * self.think_seconds)):
                    tenure = Tenure(next(self.workload.numbers), node=node, session=session, consistency=consistency)
                    play(connection, tenure, random, stopping)
            stopping.wait(RECONNECT_SECONDS)

    def contend(self, connection: Connection, tenure: Tenure, random: Random, stopping: threading.Event) -> None:
        kept = [key for node, key in list(self.kept_keys.items()) if node != tenure.node]
        if kept and random.random() < 0.4:
            tenure.key = random.choice(kept)
        else:
            tenure.key, tenure.waits = random.randrange(BUSY_KEYS), random.random() < 0.4
        tenure.shared, tenure.transactional = random.random() < 0.25, random.random() < 0.5
        self.hold(connection, tenure, lambda: stopping.wait(random.uniform(0, self.think_seconds / 2)))

    def keep(self, connection: Connection, tenure: Tenure, random: Random, stopping: threading.Event) -> None:
        if tenure.node not in self.kept_keys:
            self.kept_keys[tenure.node] = next(self.unused_keys)
        tenure.key, tenure.waits = self.kept_keys[tenure.node], True

        def await_rival() -> None:
            deadline = self.workload.now() + random.uniform(*KEEP_SECONDS)
            while self.latest_holders[tenure.key] is tenure and self.workload.now() < deadline:
                if stopping.wait(POLL_SECONDS):
                    return

        self.hold(connection, tenure, await_rival)

    def hold(self, connection: Connection, tenure: Tenure, linger: Callable[[], object]) -> None:
        """An error is raised again, so that the session ends with whatever it holds."""
        now, number = self.workload.now, self.lock_number(tenure.node, tenure.key)

        def use(statement: str, *parameters: int | None) -> list[TupleRow]:
            began_seconds = now()
            cursor = connection.execute(statement, parameters or None)
            tenure.held_seconds = began_seconds
            return cursor.fetchall() if cursor.description else []

        tenure.began_seconds, may_have_committed = now(), False
        self.history.append(tenure)
        try:
            if tenure.transactional:
                connection.execute("begin")
            if use(f"select {tenure.function}(%s)", number) != [(False,)]:
                tenure.granted_seconds = now()
                self.latest_holders[tenure.key] = tenure
                [(tenure.seen,)] = use(f"select count(*) from {self.table} where key = %s", tenure.key)
                linger()
                # This needs no majority, so nothing but the loss of the lock makes it fail.
                use("select")
                if not tenure.shared and not self.workload.is_lull:
                    tenure.inserts, may_have_committed = True, not tenure.transactional
                    use(f"insert into {self.table} values (%s, %s, %s)", tenure.number, tenure.key, tenure.seen)
            if tenure.transactional:
                may_have_committed = True
                use("commit")
        except psycopg.Error as error:
            record_error(tenure, error, may_have_committed)
            connection.close()
            raise
        else:
            tenure.outcome = Outcome.COMMITTED
        finally:
            tenure.ended_seconds = now()
        if tenure.granted_seconds is not None and not tenure.transactional:
            use(f"select pg_advisory_unlock{'_shared' * tenure.shared}(%s)", number)
