"""One seed: fresh tables, faults under load, full recovery, and the verdict."""

import re
import time
from collections import Counter
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from itertools import pairwise
from pathlib import Path

from checker import check
from faults import Reach
from history import Anomaly, Level, Order, Outcome
from scene import Scene, others
from schedule import Blow, Episode
from testbed import FOUNDERS, NODES, Testbed
from waiting import Failure, wait_until
from workload import Connection, Tables, Workload

ORDERS = {"certify": Order.TOTAL, "vote": Order.CAUSAL}
CLIENTS = 4 * len(FOUNDERS)
# Conflicts, refusals, doubt, a lost connection, a server going down or coming up, and a full disk.
EXPECTED_SQLSTATES = {"40001", "40P01", "25006", "08007", None, "08006", "57P01", "57P02", "57P03", "53100"}
# The supervisor would hide these by starting the proxy again. 134 and 139 are SIGABRT and SIGSEGV.
CRASH = re.compile(r".*(?:panicked at|proxy ended with status 13[49]).*")


class Trial:
    def __init__(self, testbed: Testbed, seed: int, transactions_per_second: float, verbose: bool) -> None:
        self.testbed = testbed
        self.tables = [Tables(f"seed{seed}", level) for level in (Level.REPEATABLE_READ, Level.SERIALIZABLE)]
        self.workload = Workload(seed, self.tables, CLIENTS / transactions_per_second)
        self.scene = Scene(testbed, self.workload, verbose)
        self.began_epoch_seconds = time.time()
        self.struck: list[str] = []
        # For each fault that struck alone and left a majority, the longest time without a commit.
        self.pauses_seconds: list[tuple[str, float]] = []
        self.anomalies: list[Anomaly] = []

    def run(self, episodes: list[Episode]) -> None:
        try:
            self.prepare()
            for episode in episodes:
                self.play(episode)
            self.workload.stop(*self.workload.crews)
            self.judge()
        except Failure as failure:
            self.scene.note(f"gave up: {failure}")
            self.anomalies.append(Anomaly("stuck", "\n    ".join(self.scene.events[-6:])))
        finally:
            self.workload.dismiss(*self.workload.crews)
        self.anomalies += self.unexpected_errors()
        for node in NODES:
            crashes = CRASH.findall(self.testbed.logs(node, self.began_epoch_seconds))
            self.anomalies += [Anomaly("crash", f"{node}: {line}") for line in crashes]

    def prepare(self) -> None:
        filler = "create table if not exists filler (padding text)"
        self.scene.sql(FOUNDERS[0], "create tables", lambda connection: connection.execute(filler))
        for tables in self.tables:
            self.scene.sql(FOUNDERS[0], "create tables", tables.create)
        for node in FOUNDERS:
            self.scene.sql(node, "see the tables", self.tables[-1].contents)
            self.workload.start(node, self.testbed.address(node))
        self.scene.await_commits(FOUNDERS)

    def strike(self, blow: Blow) -> AbstractContextManager[object]:
        self.scene.note(f"{blow} (other: {blow.other})")
        self.struck.append(blow.fault.name)
        healing = ExitStack()
        healing.enter_context(blow.fault.inject(self.scene, blow.victim, blow.other))
        healing.callback(self.scene.note, f"ending {blow}")
        return healing

    def play(self, episode: Episode) -> None:
        first, began = episode.first, self.workload.now()
        leaves_majority = first.fault.reach is not Reach.CLUSTER
        with self.strike(first):
            struck = self.workload.now()
            if episode.during:
                time.sleep(episode.delay_seconds)
                with self.strike(episode.during):
                    time.sleep(episode.during.hold_seconds)
            else:
                time.sleep(first.hold_seconds)
                if leaves_majority:
                    majority = set(others(first.victim))
                    wait_until(f"{majority} commit", lambda: self.workload.writers_since(struck) & majority, 30)
        if episode.after:
            time.sleep(episode.delay_seconds)
            measured_until = self.workload.now()
            with self.strike(episode.after):
                time.sleep(episode.after.hold_seconds)
        self.scene.await_commits(FOUNDERS)
        if leaves_majority and not episode.during:
            pause = self.longest_pause(began, measured_until if episode.after else self.workload.now())
            self.pauses_seconds.append((first.fault.name, pause))
            self.scene.note(f"commits paused for {pause:.2f} s")
        self.scene.note("every node commits")
        self.ask_fates(again=False)

    def longest_pause(self, began: float, ended: float) -> float:
        moments = sorted(each.ended_seconds for each in self.workload.commits if began < each.ended_seconds < ended)
        return max(later - earlier for earlier, later in pairwise([began, *moments, ended]))

    def ask_fates(self, again: bool) -> None:
        doubts = [each for each in self.workload.transactions() if each.doubt and (again or not each.fates)]

        def ask(node: str, connection: Connection) -> None:
            for transaction in doubts:
                [(fate,)] = connection.execute("select pgchorus.fate(%s)", [transaction.doubt])
                transaction.fates.add((node, fate))

        for node in FOUNDERS if doubts else []:
            self.scene.sql(node, "ask for fates", partial(ask, node))

    def judge(self) -> None:
        self.ask_fates(again=True)
        for tables in self.tables:
            finals = {node: self.scene.sql(node, "read everything", tables.contents) for node in FOUNDERS}
            self.anomalies += check(tables.history, finals, tables.level, ORDERS[self.testbed.protocol])
        for node in FOUNDERS:
            self.scene.operate(node, "status")
        self.testbed.pgchorus(FOUNDERS[0], "verify")
        for tables in self.tables if not self.anomalies else []:
            self.scene.sql(FOUNDERS[0], "drop tables", tables.drop)

    def unexpected_errors(self) -> list[Anomaly]:
        examples = {
            each.sqlstate: each
            for each in reversed(self.workload.transactions())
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

    def keep_evidence(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        files = {f"{node}.log": [self.testbed.logs(node, self.began_epoch_seconds)] for node in NODES}
        files["events.txt"] = self.scene.events
        files["anomalies.txt"] = [str(anomaly) for anomaly in self.anomalies]
        files |= {f"{tables.lists}.txt": [str(each) for each in tables.history] for tables in self.tables}
        for name, lines in files.items():
            (folder / name).write_text("".join(f"{line}\n" for line in lines))
