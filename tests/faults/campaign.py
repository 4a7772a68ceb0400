"""Many seeds on one testbed, and the report."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from faults import FAULTS, Fault
from schedule import draw
from testbed import ROOT, Testbed, reserved
from trial import Trial

ANOMALIES_SHOWN = 8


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
        trials: list[Trial] = []
        with reserved(self.binary, Testbed(self.small_disks, self.protocol, self.communication)) as testbed:
            for seed in self.seeds:
                if not trials or trials[-1].anomalies:
                    testbed.create()
                trials.append(self.run_seed(testbed, seed))
        report(trials)
        return not any(trial.anomalies for trial in trials)

    def run_seed(self, testbed: Testbed, seed: int) -> Trial:
        episodes = draw(seed, self.faults, self.faults_per_seed)
        print(f"seed {seed}:", ", ".join(" + ".join(map(str, episode.blows)) for episode in episodes))
        trial = Trial(testbed, seed, self.transactions_per_second, self.verbose)
        trial.run(episodes)
        folder = ROOT / f"target/faults/seed-{seed}"
        trial.keep_evidence(folder)
        print(f"seed {seed}: {'FAILED' if trial.anomalies else 'clean'}; {trial.summary()}")
        for anomaly in trial.anomalies[:ANOMALIES_SHOWN]:
            print(f"  {anomaly}")
        if trial.anomalies:
            print(f"  All {len(trial.anomalies)} findings, the logs and the histories are in {folder}")
        return trial


def report(trials: list[Trial]) -> None:
    struck = Counter(name for trial in trials for name in trial.struck)
    print("\nThe longest pause in commits, of the faults that struck alone and left a majority:")
    print(f"{'fault':16} {'struck':>6} {'alone':>6} {'median':>8} {'worst':>8}")
    for name in (fault.name for fault in FAULTS if fault.name in struck):
        pauses = [seconds for trial in trials for each, seconds in trial.pauses_seconds if each == name]
        figures = f" {median(pauses):6.2f} s {max(pauses):6.2f} s" if pauses else ""
        print(f"{name:16} {struck[name]:6} {len(pauses):6}{figures}")
    failed = sum(bool(trial.anomalies) for trial in trials)
    print(f"\n{struck.total()} faults\nseeds: {len(trials) - failed} passed, {failed} failed")
