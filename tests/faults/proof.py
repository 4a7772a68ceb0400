"""Proves the checker on one plain PostgreSQL, whose isolation levels are known."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import psycopg
from checker import check
from history import Level, Order, Outcome
from locks import Locks
from waiting import Failure, wait_until
from workload import Tables, Workload, connect

COMMITS = 400
INSERTS_UNDER_LOCKS = 150
# The level that the server ran, the level that it is judged as, and whether it passes.
EXPECTED = [
    (Level.READ_COMMITTED, Level.REPEATABLE_READ, False),
    (Level.REPEATABLE_READ, Level.REPEATABLE_READ, True),
    (Level.REPEATABLE_READ, Level.SERIALIZABLE, False),
    (Level.SERIALIZABLE, Level.SERIALIZABLE, True),
]


def postgres_program(name: str) -> str:
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    folders = [os.environ.get("PG_BINDIR"), os.environ["PATH"], *debian]
    program = shutil.which(name, path=os.pathsep.join(filter(None, folders)))
    if program is None:
        raise Failure(f"cannot find {name}; set PG_BINDIR to the folder of PostgreSQL's programs")
    return program


def accepts_logins(address: str) -> bool:
    try:
        connect(address).close()
    except psycopg.OperationalError:
        return False
    return True


@contextmanager
def plain_postgres() -> Iterator[str]:
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        initdb = [postgres_program("initdb"), "-D", folder, "-U", "postgres", "--auth=trust", "--no-sync", "--locale=C"]
        subprocess.run(initdb, user=user, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        postgres = [postgres_program("postgres"), "-D", folder, "-k", folder, "-h", "", "-p", "5432", "-F"]
        postgres += ["--deadlock_timeout=5ms", "--log_min_messages=panic"]
        with subprocess.Popen(postgres, user=user, cwd=folder) as server:
            try:
                address = f"host={folder} port=5432 user=postgres"
                wait_until("PostgreSQL accepts logins", lambda: accepts_logins(address))
                yield address
            finally:
                server.send_signal(signal.SIGINT)


def record(address: str, level: Level, seed: int) -> Tables:
    tables = Tables("proof", level)
    with connect(address) as connection:
        tables.create(connection)
    workload = Workload(seed, [tables], think_seconds=0)
    for crew in "ab":
        workload.start(crew, address)
    wait_until(f"{COMMITS} writes have committed", lambda: len(workload.commits) >= COMMITS)
    workload.stop(*workload.crews)
    return tables


class LocksOfOneNode(Locks):
    """As if each node granted locks without asking the others."""

    def lock_number(self, node: str, key: int) -> int:
        return 1000 * ord(node) + key


def prove_locks(address: str, seed: int, kind: type[Locks], expected: set[str]) -> bool:
    workload = Workload(seed, [], think_seconds=0)
    locks = kind(kind.__name__.lower(), workload, think_seconds=0.001)
    with connect(address) as connection:
        locks.create(connection)
        for crew in "abc":
            workload.start(crew, address)
        wait_until(
            f"{INSERTS_UNDER_LOCKS} holders have inserted",
            lambda: (
                sum(each.inserts and each.outcome is Outcome.COMMITTED for each in locks.history) >= INSERTS_UNDER_LOCKS
            ),
        )
        workload.stop(*workload.crews)
        anomalies = locks.check({"postgres": locks.contents(connection)})
    found = {anomaly.kind for anomaly in anomalies}
    verdict = f"rejected, for {', '.join(sorted(found))}" if found else "accepted"
    print(f"{len(locks.history)} attempts at locks that {'others ignore' if expected else 'all respect'}: {verdict}")
    if found != expected:
        print("That is wrong.", *anomalies, sep="\n")
    return found == expected


def prove(seed: int) -> bool:
    proved = True
    with plain_postgres() as address, connect(address) as connection:
        recorded = {level: record(address, level, seed) for level in Level}
        for (ran, judged, passes), order in product(EXPECTED, Order):
            tables = recorded[ran]
            anomalies = check(tables.history, {"postgres": tables.contents(connection)}, judged, order)
            # No level of PostgreSQL loses a write, so any other finding is the checker's mistake.
            right = {anomaly.kind for anomaly in anomalies} == (set() if passes else {"cycle"})
            verdict = f"rejected, for {anomalies[0].detail}" if anomalies else "accepted"
            print(f"{len(tables.history)} at {ran.value}, judged as {judged.value} in {order.value} order: {verdict}")
            if not right:
                print("That is wrong.", *anomalies, sep="\n")
            proved &= right
        proved &= prove_locks(address, seed, Locks, set())
        proved &= prove_locks(address, seed, LocksOfOneNode, {"two holders", "unguarded write"})
    return proved
