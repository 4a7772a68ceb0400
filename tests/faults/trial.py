"""One seed: fresh tables, faults under load, full recovery, and the verdict."""

import re
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from checker import check
from history import Anomaly, Consistency, Contents, Level, Order, Outcome, Read, Transaction
from scene import Nodes, Scene
from testbed import FOUNDERS, ROOT
from waiting import Failure
from workload import Connection, Tables, Workload

Step = TypeVar("Step")
ANOMALIES_SHOWN = 8
ORDERS = {"certify": Order.TOTAL, "vote": Order.CAUSAL, "elect": Order.TOTAL}
# Conflicts, refusals, doubt, a lost connection, a server going down or coming up, and a full disk.
EXPECTED_SQLSTATES = {"40001", "40P01", "25006", "08007", None, "08006", "57P01", "57P02", "57P03", "53100"}
# A restart or a repair would hide these. 134 and 139 are SIGABRT and SIGSEGV.
CRASH = re.compile(r".*(?:panicked at|proxy ended with status 13[49]|has stopped serving).*")


class Sideline(Protocol):
    """Further clients, with a table and a check of their own."""

    table: str

    @property
    def history(self) -> Sequence[Transaction]: ...

    def create(self, connection: Connection, /) -> None: ...

    def drop(self, connection: Connection, /) -> None: ...

    def contents(self, connection: Connection, /) -> Contents: ...

    def check(self, finals: dict[str, Contents], /) -> list[Anomaly]: ...

    def summary(self) -> str: ...


class Trial(ABC, Generic[Nodes, Step]):
    def __init__(self, testbed: Nodes, seed: int, transactions_per_second: float, verbose: bool) -> None:
        self.testbed = testbed
        self.seed = seed
        self.tables = [Tables(f"seed{seed}", level) for level in (Level.REPEATABLE_READ, Level.SERIALIZABLE)]
        # `elect` does not promise fresh reads by default.
        consistencies = [each for each in Consistency if each is not Consistency.FRESH or testbed.protocol != "elect"]
        clients = len(FOUNDERS) * len(self.tables) * len(consistencies)
        self.workload = Workload(seed, self.tables, clients / transactions_per_second, consistencies)
        self.sidelines: list[Sideline] = []
        self.scene = Scene(testbed, self.workload, verbose)
        self.began_epoch_seconds = time.time()
        self.struck: list[str] = []
        self.anomalies: list[Anomaly] = []

    @abstractmethod
    def play(self, step: Step, /) -> None:
        """Strikes, and waits until the cluster has recovered."""

    def run(self, steps: Iterable[Step]) -> None:
        try:
            self.prepare()
            for step in steps:
                self.play(step)
            self.workload.stop(*self.workload.crews)
            self.judge()
        except Failure as failure:
            self.scene.note(f"gave up: {failure}")
            self.anomalies.append(Anomaly("stuck", "\n    ".join(self.scene.events[-6:])))
        finally:
            self.workload.dismiss(*self.workload.crews)
        self.anomalies += self.unexpected_errors()
        for name, log in self.testbed.logs(self.began_epoch_seconds).items():
            self.anomalies += [Anomaly("crash", f"{name}: {line}") for line in CRASH.findall(log)]

    def transactions(self) -> list[Transaction]:
        return [*self.workload.transactions(), *(each for sideline in self.sidelines for each in sideline.history)]

    def prepare(self) -> None:
        filler = "create table if not exists filler (padding text)"
        self.scene.sql(FOUNDERS[0], "create tables", lambda connection: connection.execute(filler))
        for create in [each.create for each in self.sidelines] + [each.create for each in self.tables]:
            self.scene.sql(FOUNDERS[0], "create tables", create)
        for node in FOUNDERS:
            self.scene.sql(node, "see the tables", self.tables[-1].contents)
        for node in FOUNDERS:
            self.workload.start(node, self.testbed.address(node))
        self.scene.await_commits(FOUNDERS)

    def ask_fates(self, again: bool) -> None:
        doubts = [each for each in self.transactions() if each.doubt and (again or not each.fates)]

        def ask(node: str, connection: Connection) -> None:
            for transaction in doubts:
                [(fate,)] = connection.execute("select pgchorus.fate(%s)", [transaction.doubt])
                transaction.fates.add((node, "unknown" if fate == "undecided" else fate))

        for node in FOUNDERS if doubts else []:
            self.scene.sql(node, "ask for fates", partial(ask, node))

    def judge(self) -> None:
        self.ask_fates(again=True)
        for tables in self.tables:
            finals = {node: self.scene.sql(node, "read everything", tables.contents) for node in FOUNDERS}
            self.anomalies += check(tables.history, finals, tables.level, ORDERS[self.testbed.protocol])
        for sideline in self.sidelines:
            finals = {node: self.scene.sql(node, "read everything", sideline.contents) for node in FOUNDERS}
            self.anomalies += sideline.check(finals)
        for node in FOUNDERS:
            self.scene.operate(node, "status")
        self.testbed.pgchorus(FOUNDERS[0], "verify")
        if not self.anomalies:
            for drop in [each.drop for each in self.sidelines] + [each.drop for each in self.tables]:
                self.scene.sql(FOUNDERS[0], "drop tables", drop)

    def unexpected_errors(self) -> list[Anomaly]:
        examples = {
            each.sqlstate: each
            for each in reversed(self.transactions())
            if each.sqlstate not in EXPECTED_SQLSTATES or (each.sqlstate == "08007" and not each.doubt)
        }
        return [Anomaly("unexpected error", f"the first {code}", (each,)) for code, each in examples.items()]

    def summary(self) -> str:
        transactions = self.workload.transactions()
        outcomes = Counter(each.outcome for each in transactions)
        doubts = [each for each in transactions if each.doubt]
        answered = sum(any(fate != "unknown" for _, fate in each.fates) for each in doubts)
        return (
            f"{len(self.struck)} faults in {self.workload.now():.0f} s; "
            + ", ".join(f"{outcomes[outcome]} {outcome.value}" for outcome in Outcome)
            + f"; fates told for {answered} of {len(doubts)} ids"
        )

    def coverage(self) -> list[str]:
        """How much the checks had to go on."""
        readers = [
            each for each in self.workload.transactions() if any(isinstance(step, Read) for step in each.operations)
        ]
        fresh, warned = sum(each.must_be_fresh for each in readers), sum(each.warned for each in readers)
        reads = f"{fresh} readers had to be fresh, and {warned} were warned"
        return [reads, *(sideline.summary() for sideline in self.sidelines)]

    def report(self, name: str) -> None:
        folder = ROOT / "target/faults" / name
        self.keep_evidence(folder)
        print(f"seed {self.seed}: {'FAILED' if self.anomalies else 'clean'}; {self.summary()}")
        for line in *self.coverage(), *self.anomalies[:ANOMALIES_SHOWN]:
            print(f"  {line}")
        if self.anomalies:
            print(f"  All {len(self.anomalies)} findings, the logs and the histories are in {folder}")

    def keep_evidence(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        files = {f"{name}.log": [log] for name, log in self.testbed.logs(self.began_epoch_seconds).items()}
        files["events.txt"] = self.scene.events
        files["anomalies.txt"] = [str(anomaly) for anomaly in self.anomalies]
        files |= {f"{tables.lists}.txt": [str(each) for each in tables.history] for tables in self.tables}
        files |= {f"{sideline.table}.txt": [str(each) for each in sideline.history] for sideline in self.sidelines}
        for name, lines in files.items():
            (folder / name).write_text("".join(f"{line}\n" for line in lines))
