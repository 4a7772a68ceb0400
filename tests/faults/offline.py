"""The story of docs/elect.md: a site is cut off, both sides write, one is restarted, and the link returns."""

import logging
import random
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import psycopg
from testbed import FOUNDERS, Testbed, host
from waiting import Failure, wait_until

SHIP = "n3"
PHASE_SECONDS = 4
CLIENTS_PER_SITE = 2
SCHEMA = """
    create table stock (item int primary key, sold bigint not null default 0);
    insert into stock select generate_series(0, 9);
    select pgchorus.declare_counter('stock', 'sold');
    create table customer (id int primary key, email text unique);
    insert into customer select id, id from generate_series(0, 299) id;
    create table booking (seat int primary key, customer int not null references customer);
    create table ticket (id uuid primary key, sold int not null)"""
DEEDS = [
    "update stock set sold = sold + %(sold)s where item = %(a)s %% 10",
    "insert into booking values (%(a)s, %(b)s)",
    "delete from booking where seat = %(a)s",
    "insert into customer values (%(a)s + 300, %(b)s + 300)",
    "update customer set email = %(b)s + 300 where id = %(a)s",
    "delete from customer where id = %(a)s",
]
BREACHES = {
    "a booking has no customer": "select from booking where customer not in (select id from customer)",
    "two customers share an address": "select from customer group by email || '' having count(*) > 1",
    "an increment is lost": "select where (select sum(sold) from stock) <> (select sum(sold) from ticket)",
}
EXPECTED_REFUSALS = {"40001", "40P01", "23503", "23505", "25006"}


@dataclass
class Story:
    testbed: Testbed
    seed: int
    ids: dict[uuid.UUID, str] = field(default_factory=dict)
    """The tickets of the acknowledged transactions, with the ids in their notices."""
    refused: set[uuid.UUID] = field(default_factory=set)
    problems: list[str] = field(default_factory=list)

    def connect(self, node: str) -> psycopg.Connection[tuple[Any, ...]]:
        return psycopg.connect(f"{self.testbed.address(node)} connect_timeout=20", autocommit=True)

    def ask(self, node: str, query: str) -> list[tuple[Any, ...]] | None:
        try:
            with self.connect(node) as connection:
                return connection.execute(query).fetchall()
        except psycopg.OperationalError:
            return None

    def await_all(self, what: str, query: str) -> None:
        wait_until(what, lambda: all(self.ask(node, query) for node in FOUNDERS), 180)

    def work(self, node: str, draw: random.Random, is_over: threading.Event) -> None:
        notices: list[str] = []
        with self.connect(node) as connection:
            connection.add_notice_handler(lambda notice: notices.append(notice.message_primary or ""))
            connection.execute("set pgchorus.commit = 'tentative'")
            while not is_over.wait(0.02):
                deed, ticket = draw.choice(DEEDS), uuid.uuid4()
                values = {"a": draw.randrange(300), "b": draw.randrange(300), "sold": 3 * (deed == DEEDS[0])}
                notices.clear()
                try:
                    with connection.transaction():
                        connection.execute(deed, values)
                        connection.execute("insert into ticket values (%s, %s)", [ticket, values["sold"]])
                    self.ids[ticket] = notices[0].removeprefix("committed tentatively as ")
                except psycopg.Error as error:
                    if error.sqlstate in EXPECTED_REFUSALS:
                        self.refused.add(ticket)
                    elif error.sqlstate:
                        self.problems.append(f"{node}: {error}")
                    else:
                        return

    @contextmanager
    def trading(self, phase: str) -> Iterator[None]:
        """Every site takes writes, before the body and after it."""
        is_over, before = threading.Event(), len(self.ids)
        self.await_all("all serve", "select 1")
        clients = [
            threading.Thread(target=self.work, args=(node, random.Random(f"{self.seed} {phase} {place}"), is_over))
            for place, node in enumerate(FOUNDERS * CLIENTS_PER_SITE)
        ]
        for client in clients:
            client.start()
        try:
            time.sleep(PHASE_SECONDS)
            yield
            time.sleep(PHASE_SECONDS)
        finally:
            is_over.set()
            for client in clients:
                client.join()
        print(f"  {phase}: {len(self.ids) - before} tentative commits")

    def tell(self) -> None:
        self.await_all("all serve", "select 1")
        with self.connect("n1") as connection:
            connection.execute(SCHEMA)
        self.await_all("all have the tables", "table pgchorus.counters")

        # The rules are ashore, so that they outlast a restart of the ship.
        shore = [node for node in FOUNDERS if node != SHIP]
        chain = "add table ip fault; add chain ip fault input { type filter hook input priority 0; }"
        with self.trading(f"{SHIP} is cut off"):
            for node in shore:
                self.testbed.shell(node, f"nft '{chain}; add rule ip fault input ip saddr {host(SHIP)} drop'")
        victim = random.Random(self.seed).choice(FOUNDERS)
        with self.trading(f"{victim} is killed and restarted"):
            if victim == SHIP:
                self.testbed.docker("kill", victim)
                self.testbed.docker("start", victim)
            else:
                self.testbed.shell(victim, "pkill -KILL -x pgchorus; pkill -KILL -x postgres")
        with self.trading("the links return, one after the other"):
            for node in shore:
                self.testbed.shell(node, "nft delete table ip fault")
                time.sleep(PHASE_SECONDS)

    def audit(self) -> None:
        settled = "select where not exists (select from pgchorus.tentative where state = 'undecided')"
        self.await_all("all is decided", settled)
        print(" ", self.testbed.pgchorus("n1", "verify").strip())
        for node in FOUNDERS:
            present = {ticket for (ticket,) in self.ask(node, "select id from ticket") or []}
            listing = "select id, (new_row::ticket).id from pgchorus.aborted_rows where relation = 'public.ticket'"
            dead = {ticket: its_id for its_id, ticket in self.ask(node, listing) or []}
            counts = {
                "are neither present nor listed": self.ids.keys() - present - dead.keys(),
                "are both present and listed": present & dead.keys(),
                "are listed under another id": {it for it in dead.keys() & self.ids.keys() if dead[it] != self.ids[it]},
                "were refused, and are present": self.refused & present,
            }
            self.problems += [f"{node}: {len(some)} transactions {what}" for what, some in counts.items() if some]
            self.problems += [f"{node}: {breach}" for breach, query in BREACHES.items() if self.ask(node, query) != []]
        print(f"  {len(present)} are present, {len(dead)} are listed as aborted, and {len(self.refused)} were refused")
        if not dead:
            raise Failure("no transaction conflicted, so the run shows too little")


def offline(testbed: Testbed, seeds: range) -> bool:
    # It warns when a connection is killed in a transaction.
    logging.getLogger("psycopg").setLevel(logging.ERROR)
    failed = 0
    for seed in seeds:
        print(f"seed {seed}")
        testbed.create()
        story = Story(testbed, seed)
        story.tell()
        story.audit()
        print("\n".join(f"  FAILED: {problem}" for problem in story.problems[:8]) or "  clean")
        failed += bool(story.problems)
    print(f"seeds: {len(seeds) - failed} passed, {failed} failed")
    return not failed
