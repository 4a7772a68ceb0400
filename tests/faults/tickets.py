"""Clients that every node relays to the one writer. They draw from a sequence that counts 1, 2, 3."""

import threading
from contextlib import suppress
from random import Random

import psycopg
from checker import check
from history import Anomaly, Contents, Level, Order, Outcome, Transaction
from workload import RECONNECT_SECONDS, Connection, Workload, connect, record_error

ROUTED = "options='-c pgchorus.route=writer'"
THINK_SECONDS = 0.2


def check_tickets(first_values: list[int], draws: list[Transaction], finals: dict[str, Contents]) -> list[Anomaly]:
    """A sequence that interleaves would never repeat, whoever the writer is, and so would prove nothing."""
    anomalies = check(draws, finals, Level.REPEATABLE_READ, Order.CAUSAL)
    if first_values != [1, 2, 3]:
        anomalies.append(Anomaly("sparse sequence", f"the writer's new sequence began with {first_values}"))
    return anomalies


class Tickets:
    def __init__(self, prefix: str, workload: Workload, address: str) -> None:
        self.table = f"{prefix}_tickets"
        self.workload = workload
        self.address = address
        self.history: list[Transaction] = []
        self.first_values: list[int] = []
        workload.clients.append(self.run_client)

    def create(self, _: Connection) -> None:
        """It takes a routed session to make a dense sequence."""
        with connect(f"{self.address} {ROUTED}") as connection:
            # A unique index on the id would turn a repeat into an error, and so hide it.
            connection.execute(f"create table if not exists {self.table} (transaction int primary key, id bigserial)")
            rows = connection.execute(f"select nextval('{self.table}_id_seq') from generate_series(1, 3)")
            self.first_values = [value for (value,) in rows]

    def drop(self, connection: Connection) -> None:
        connection.execute(f"drop table {self.table}")

    def contents(self, connection: Connection) -> Contents:
        return Contents({}, tuple(connection.execute(f"select transaction, id from {self.table}")))

    def check(self, finals: dict[str, Contents]) -> list[Anomaly]:
        return check_tickets(self.first_values, self.history, finals)

    def commits(self) -> list[Transaction]:
        return [each for each in self.history if each.outcome is Outcome.COMMITTED]

    def drawers_since(self, seconds: float) -> set[str]:
        return {each.node for each in self.commits() if each.began_seconds > seconds}

    def summary(self) -> str:
        commits = self.commits()
        sessions, highest = {each.session for each in commits}, max((each.serial or 0 for each in commits), default=0)
        return f"{len(sessions)} routed sessions committed {len(commits)} ids, up to {highest}"

    def run_client(self, node: str, address: str, stopping: threading.Event) -> None:
        random = Random(f"{self.workload.seed} {node} tickets")
        while not stopping.is_set():
            with suppress(psycopg.Error), connect(f"{address} {ROUTED}") as connection:
                session = next(self.workload.sessions)
                while not stopping.wait(random.uniform(0, 2 * THINK_SECONDS)):
                    if not self.workload.is_lull:
                        self.draw(connection, Transaction(next(self.workload.numbers), node=node, session=session))
            stopping.wait(RECONNECT_SECONDS)

    def draw(self, connection: Connection, transaction: Transaction) -> None:
        """In a block, so that the id is known even if the outcome is not. An error ends the session."""
        transaction.began_seconds = self.workload.now()
        self.history.append(transaction)
        try:
            connection.execute("begin")
            rows = connection.execute(f"insert into {self.table} values (%s) returning id", [transaction.number])
            [(transaction.serial,)] = rows
            connection.execute("commit")
            transaction.outcome = Outcome.COMMITTED
        except psycopg.Error as error:
            record_error(transaction, error, may_have_committed=transaction.serial is not None)
            raise
        finally:
            transaction.ended_seconds = self.workload.now()
