"""What a fault acts on: the cluster under load, with a record of events."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Generic, TypeVar

import psycopg
from testbed import FOUNDERS, Cluster
from waiting import Failure, wait_until
from workload import RECONNECT_SECONDS, Connection, Workload, connect

Answer = TypeVar("Answer")
Nodes = TypeVar("Nodes", bound=Cluster)
PATIENCE_SECONDS = 60


class Scene(Generic[Nodes]):
    def __init__(self, testbed: Nodes, workload: Workload, verbose: bool) -> None:
        self.testbed = testbed
        self.workload = workload
        self.verbose = verbose
        self.events: list[str] = []

    def note(self, event: str) -> None:
        self.events.append(f"{datetime.now(UTC):%H:%M:%S.%f} {self.workload.now():7.3f} s  {event}")
        if self.verbose:
            print(self.events[-1])

    def await_commits(self, nodes: list[str]) -> None:
        since = self.workload.now()
        wait_until(f"each of {nodes} commits", lambda: self.workload.writers_since(since) >= set(nodes))

    def insist(self, what: str, attempt: Callable[[], Answer]) -> Answer:
        """For a step that may be refused while the cluster recovers."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        refusals = set()
        while True:
            try:
                return attempt()
            except (Failure, psycopg.Error) as error:
                if time.monotonic() > deadline:
                    raise Failure(f"could not {what} in {PATIENCE_SECONDS} s: {error}") from error
                if str(error) not in refusals:
                    refusals.add(str(error))
                    self.note(f"cannot {what} yet: {' '.join(str(error).split())}")
                time.sleep(RECONNECT_SECONDS)

    def sql(self, node: str, what: str, action: Callable[[Connection], Answer]) -> Answer:
        """Acts on a session that sees every acknowledged commit."""

        def attempt() -> Answer:
            with connect(self.testbed.address(node)) as connection, time_limit(connection):
                connection.execute("set pgchorus.consistency = 'strong'")
                return action(connection)

        return self.insist(f"{what} on {node}", attempt)

    def operate(self, node: str, *arguments: str) -> None:
        self.insist(f"{' '.join(arguments)} on {node}", lambda: self.testbed.pgchorus(node, *arguments))


@contextmanager
def time_limit(connection: Connection) -> Iterator[None]:
    """Hangs up on a node that never answers, which a statement_timeout would leave to that node."""
    with socket.socket(fileno=os.dup(connection.fileno())) as link:
        timer = threading.Timer(PATIENCE_SECONDS, link.shutdown, [socket.SHUT_RDWR])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def others(node: str) -> list[str]:
    return [other for other in FOUNDERS if other != node]
