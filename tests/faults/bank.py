"""Transfers between accounts on every node, and an audit of what each teller was told."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from random import Random

import psycopg
from waiting import Failure, wait_until
from workload import RECONNECT_SECONDS, Connection, connect

ACCOUNTS = 100
REST_SECONDS = 0.02
BOOKS = f"""
    create table account (id int primary key, balance bigint not null default 0);
    create table transfer (receipt text primary key, payer int references account, payee int references account, amount int);
    insert into account select generate_series(1, {ACCOUNTS})"""
UNBALANCED = """
    select id from account a
    where balance <> (select coalesce(sum(amount), 0) from transfer where payee = a.id)
                   - (select coalesce(sum(amount), 0) from transfer where payer = a.id)"""


class Bank:
    def __init__(self, nodes: list[str], address: Callable[[str], str]) -> None:
        self.nodes = nodes
        self.address = address
        self.acknowledged: set[str] = set()
        self.in_doubt: set[str] = set()
        self.commits: Counter[str] = Counter()
        self.conflicts: Counter[str] = Counter()
        # All that is no conflict, on a node that was meant to be serving.
        self.failures: list[str] = []
        self.closed_node: str | None = None
        self.closing = threading.Event()
        with connect(address(nodes[0])) as connection:
            connection.execute(BOOKS)
        self.tellers = [threading.Thread(target=self.work, args=(node,), daemon=True) for node in nodes]
        for teller in self.tellers:
            teller.start()
        self.await_progress()

    def await_progress(self) -> None:
        before = self.commits.copy()
        wait_until("every node commits", lambda: all(self.commits[each] > before[each] + 20 for each in self.nodes))

    @contextmanager
    def without(self, node: str) -> Iterator[None]:
        self.closed_node = node
        yield
        self.await_progress()
        self.closed_node = None

    def work(self, node: str) -> None:
        random, serials = Random(node), count()
        while not self.closing.wait(RECONNECT_SECONDS):
            try:
                with connect(self.address(node)) as connection:
                    while not self.closing.wait(REST_SECONDS):
                        try:
                            self.transfer(connection, f"{node}-{next(serials)}", random)
                            self.commits[node] += 1
                        except psycopg.errors.SerializationFailure:
                            self.conflicts[node] += 1
            except psycopg.Error as error:
                if node != self.closed_node:
                    self.failures.append(f"{node}: {error}")

    def transfer(self, connection: Connection, receipt: str, random: Random) -> None:
        (payer, payee), amount = sorted(random.sample(range(1, ACCOUNTS + 1), 2)), random.randint(1, 99)
        try:
            with connection.transaction():
                connection.execute("update account set balance = balance - %s where id = %s", [amount, payer])
                connection.execute("update account set balance = balance + %s where id = %s", [amount, payee])
                connection.execute("insert into transfer values (%s, %s, %s, %s)", [receipt, payer, payee, amount])
                self.in_doubt.add(receipt)
            self.acknowledged.add(receipt)
        except psycopg.errors.SerializationFailure:
            self.in_doubt.discard(receipt)
            raise

    def close_and_audit(self, nodes: list[str]) -> str:
        self.await_progress()
        self.closing.set()
        for teller in self.tellers:
            teller.join()
        faults = self.failures[:5]
        for node in nodes:
            with connect(self.address(node)) as connection:
                held = {receipt for (receipt,) in connection.execute("select receipt from transfer")}
                faults += [f"{node}: account {number} is wrong" for (number,) in connection.execute(UNBALANCED)]
            faults += [f"{node} has lost {receipt}" for receipt in self.acknowledged - held]
            faults += [f"{node} holds the refused {receipt}" for receipt in held - self.in_doubt]
        if faults:
            raise Failure("\n".join(faults[:20]))
        return (
            f"{len(self.acknowledged)} transfers are on every node, and none was lost; "
            f"{self.conflicts.total()} had conflicts, and no other error reached a node in service"
        )
