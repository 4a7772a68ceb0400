"""Many seeds on one testbed, and the report."""

import time
from collections import Counter
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median

from faults import FAULTS, Fault, Reach
from scene import others
from schedule import Blow, Episode, draw
from testbed import FOUNDERS, Testbed, reserved
from trial import Trial
from waiting import wait_until


class FaultTrial(Trial[Testbed, Episode]):
    def __init__(self, testbed: Testbed, seed: int, transactions_per_second: float, verbose: bool) -> None:
        super().__init__(testbed, seed, transactions_per_second, verbose)
        # For each fault that struck alone and left a majority, the longest time without a commit.
        self.pauses_seconds: list[tuple[str, float]] = []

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


@dataclass(frozen=True)
class Campaign:
    binary: Path
    protocol: str
    communication: str | None
    seeds: range
    faults_per_seed: int
    faults: list[Fault]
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
        episodes = draw(seed, self.faults, self.faults_per_seed)
        print(f"seed {seed}:", ", ".join(" + ".join(map(str, episode.blows)) for episode in episodes))
        trial = FaultTrial(testbed, seed, self.transactions_per_second, self.verbose)
        trial.run(episodes)
        trial.report(f"seed-{seed}")
        return trial


def report(trials: list[FaultTrial]) -> None:
    struck = Counter(name for trial in trials for name in trial.struck)
    print("\nThe longest pause in commits, of the faults that struck alone and left a majority:")
    print(f"{'fault':16} {'struck':>6} {'alone':>6} {'median':>8} {'worst':>8}")
    for name in (fault.name for fault in FAULTS if fault.name in struck):
        pauses = [seconds for trial in trials for each, seconds in trial.pauses_seconds if each == name]
        figures = f" {median(pauses):6.2f} s {max(pauses):6.2f} s" if pauses else ""
        print(f"{name:16} {struck[name]:6} {len(pauses):6}{figures}")
    failed = sum(bool(trial.anomalies) for trial in trials)
    print(f"\n{struck.total()} faults\nseeds: {len(trials) - failed} passed, {failed} failed")
