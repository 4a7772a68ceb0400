"""Clients that insert large rows. Their log entries span pages, and soon fill a file of the log.

Under `elect` they commit tentatively. They conflict with nothing, so even then every acknowledged row must stay.
"""

import threading
from collections.abc import Iterator
from itertools import count
from random import Random

import psycopg
from history import Anomaly
from workload import RECONNECT_SECONDS, Connection, connect

THINK_SECONDS = 0.25
MAX_PADDING_BYTES = 16 << 10
# Emptying the last row keeps full copies small.
INSERT = """
    with emptied as (update ballast set padding = null where id = %s) insert into ballast values (%s, repeat('x', %s))
"""


class Ballast:
    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.ids = count(1)
        # The node that took each row.
        self.acknowledged: dict[int, str] = {}
        self.stopping = threading.Event()
        self.threads: list[threading.Thread] = []

    def create(self, connection: Connection) -> None:
        connection.execute("create table if not exists ballast (id int primary key, padding text)")

    def contents(self, connection: Connection) -> set[int]:
        return {row for (row,) in connection.execute("select id from ballast")}

    def start(self, node: str, address: str) -> None:
        self.threads.append(threading.Thread(target=self.run_client, args=(node, address), daemon=True))
        self.threads[-1].start()

    def stop(self) -> None:
        self.stopping.set()
        for thread in self.threads:
            thread.join(60)

    def run_client(self, node: str, address: str) -> None:
        random = Random(f"{self.seed} {node} ballast")
        while not self.stopping.wait(RECONNECT_SECONDS):
            last = None
            try:
                with connect(address) as connection:
                    connection.execute("set pgchorus.commit = 'tentative'")
                    while not self.stopping.wait(random.uniform(0, 2 * THINK_SECONDS)):
                        row = next(self.ids)
                        connection.execute(INSERT, [last, row, random.randrange(MAX_PADDING_BYTES)])
                        self.acknowledged[row], last = node, row
            except psycopg.Error:
                continue

    def excuse(self, node: str, since_row: int) -> None:
        """For tentative commits that were on no other disk than one that is then damaged."""
        for row in [row for row, taker in list(self.acknowledged.items()) if taker == node and row >= since_row]:
            del self.acknowledged[row]

    def check(self, node: str, contents: set[int]) -> Iterator[Anomaly]:
        if lost := sorted(self.acknowledged.keys() - contents):
            yield Anomaly("lost write", f"{node} lacks {len(lost)} rows of ballast, from {lost[0]} on")
