"""Many seeds on one testbed, and the report."""

import time
from collections import Counter
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median

from faults import FAULTS, Fault, Reach
from locks import Locks
from scene import others
from schedule import Blow, Episode, draw
from testbed import FOUNDERS, Testbed, reserved
from tickets import Tickets
from trial import Trial
from waiting import wait_until


class FaultTrial(Trial[Testbed, Episode]):
    def __init__(self, testbed: Testbed, seed: int, transactions_per_second: float, verbose: bool) -> None:
        super().__init__(testbed, seed, transactions_per_second, verbose)
        self.locks = Locks(f"seed{seed}", self.workload)
        self.tickets = Tickets(f"seed{seed}", self.workload, testbed.address(FOUNDERS[0]))
        self.sidelines += [self.locks, self.tickets]
        # For each fault that struck a busy cluster alone and left a majority, the longest time without a commit.
        self.pauses_seconds: list[tuple[str, float]] = []

    def strike(self, blow: Blow) -> AbstractContextManager[object]:
        self.scene.note(f"{blow} (other: {blow.other})")
        self.struck.append(blow.fault.name)
        healing = ExitStack()
        healing.enter_context(blow.fault.inject(self.scene, blow.victim, blow.other))
        healing.callback(self.scene.note, f"ending {blow}")
        return healing

    def strike_in_a_lull(self, blow: Blow, lull_seconds: float) -> AbstractContextManager[object]:
        """The victim may then hold a read lease, which the writes that follow the blow must respect."""
        self.scene.note("a lull begins")
        with self.workload.lull():
            time.sleep(lull_seconds)
            return self.strike(blow)

    def play(self, episode: Episode) -> None:
        first, began = episode.first, self.workload.now()
        leaves_majority = first.fault.reach is not Reach.CLUSTER
        with self.strike_in_a_lull(first, episode.lull_seconds) if episode.lull_seconds else self.strike(first):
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
        if leaves_majority and not episode.during and not episode.lull_seconds:
            pause = self.longest_pause(began, measured_until if episode.after else self.workload.now())
            self.pauses_seconds.append((first.fault.name, pause))
            self.scene.note(f"commits paused for {pause:.2f} s")
        self.scene.note("every node commits")
        self.await_sidelines()
        self.ask_fates(again=False)

    def prepare(self) -> None:
        super().prepare()
        self.await_sidelines()

    def await_sidelines(self) -> None:
        since, nodes = self.workload.now(), set(FOUNDERS)
        wait_until("every node grants an advisory lock", lambda: self.locks.holders_since(since) >= nodes)
        wait_until("every node reaches the writer", lambda: self.tickets.drawers_since(since) >= nodes)
        self.scene.note("every node grants locks and reaches the writer")

    def judge(self) -> None:
        self.scene.sql(FOUNDERS[0], "take every advisory lock", self.locks.take_all)
        super().judge()

    def longest_pause(self, began: float, ended: float) -> float:
        moments = sorted(each.ended_seconds for each in self.workload.commits if began < each.ended_seconds < ended)
        return max(later - earlier for earlier, later in pairwise([began, *moments, ended]))


@dataclass(frozen=True)
class Campaign:
    binary: Path
    protocol: str
    communication: str | None
    seeds: range
    faults_per_seed: int
    faults: list[Fault]
    hold_seconds: float | None
    local_reads: bool
    transactions_per_second: float
    small_disks: bool
    verbose: bool

    def run(self) -> bool:
        trials: list[FaultTrial] = []
        with reserved(self.binary, Testbed(self.small_disks, self.protocol, self.communication)) as testbed:
            for seed in self.seeds:
                if not trials or trials[-1].anomalies:
                    testbed.create()
                trials.append(self.run_seed(testbed, seed))
        report(trials)
        return not any(trial.anomalies for trial in trials)

    def run_seed(self, testbed: Testbed, seed: int) -> FaultTrial:
        episodes = draw(seed, self.faults, self.faults_per_seed, self.hold_seconds)
        print(f"seed {seed}:", ", ".join(" + ".join(map(str, episode.blows)) for episode in episodes))
        trial = FaultTrial(testbed, seed, self.transactions_per_second, self.verbose)
        trial.workload.cheats = self.local_reads
        trial.run(episodes)
        trial.report(f"seed-{seed}")
        return trial


def report(trials: list[FaultTrial]) -> None:
    struck = Counter(name for trial in trials for name in trial.struck)
    print("\nThe longest pause in commits, of the faults that struck a busy cluster alone and left a majority:")
    print(f"{'fault':16} {'struck':>6} {'alone':>6} {'median':>8} {'worst':>8}")
    for name in (fault.name for fault in FAULTS if fault.name in struck):
        pauses = [seconds for trial in trials for each, seconds in trial.pauses_seconds if each == name]
        figures = f" {median(pauses):6.2f} s {max(pauses):6.2f} s" if pauses else ""
        print(f"{name:16} {struck[name]:6} {len(pauses):6}{figures}")
    failed = sum(bool(trial.anomalies) for trial in trials)
    print(f"\n{struck.total()} faults\nseeds: {len(trials) - failed} passed, {failed} failed")
