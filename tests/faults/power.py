"""Power cuts under load. After each, every node must come back unaided, with every acknowledged commit."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from random import Random

from ballast import Ballast
from disk import PAGE_BYTES, SECTOR_BYTES
from history import Anomaly
from rack import Rack
from testbed import FOUNDERS
from trial import Trial
from waiting import Failure, wait_until

# How many nodes each kind of cut strikes. The last also damages what one of them had flushed to its log.
VICTIMS = {"one": 1, "majority": 2, "all": 3, "damage": 3}
KINDS = list(VICTIMS)
SHARE_DURING_RECOVERY = 0.25
# Damage to the last moments of a log cannot be told from a torn write.
DAMAGE_AGE_SECONDS = 1.5
AIM_SECONDS = 1
NOTICE_OF_DAMAGE = "this node will join again"
RECOVERY_SECONDS = 120


@dataclass(frozen=True)
class Outage:
    kind: str
    # In the order in which they come back.
    victims: list[str]
    load_seconds: float
    # Otherwise the next cut strikes during the recovery from this one.
    awaits_recovery: bool


def draw(seed: int, kinds: list[str], cuts: int) -> Iterator[Outage]:
    random = Random(seed)
    drawn = [kind for _ in range(cuts) for kind in random.sample(kinds, len(kinds))][:cuts]
    for kind, following in zip(drawn, [*drawn[1:], None], strict=True):
        # Two logs that are damaged at once may hold the only copies of a commit.
        awaits_recovery = following in (None, "damage") or random.random() > SHARE_DURING_RECOVERY
        yield Outage(kind, random.sample(FOUNDERS, VICTIMS[kind]), random.uniform(0.2, 2.5), awaits_recovery)


@dataclass(frozen=True)
class LogFile:
    path: Path
    # Tells it from a later file of the same name.
    beginning: bytes
    size_bytes: int

    @classmethod
    def read(cls, path: Path) -> "LogFile":
        contents = path.read_bytes()
        return cls(path, contents[:64], len(contents.rstrip(b"\0")))

    def damage(self, random: Random) -> str:
        """Often near its end, where damage looks most like a torn write."""
        contents = bytearray(self.path.read_bytes())
        offset = max(0, self.size_bytes - 1 - random.randrange(random.choice([SECTOR_BYTES, self.size_bytes])))
        how = random.choice(["a bit is flipped at", "all is blank from", "it ends at"])
        if how == "a bit is flipped at":
            contents[offset] ^= 1
        else:
            # A sector earlier, so that more than zeros are lost.
            offset = max(0, offset - SECTOR_BYTES)
            contents[offset:] = bytes(len(contents) - offset) if how == "all is blank from" else b""
        self.path.write_bytes(contents)
        return f"{how} byte {offset} of {self.path.name}, which had {self.size_bytes} flushed"


class PowerTrial(Trial[Rack, Outage]):
    def __init__(self, rack: Rack, seed: int, transactions_per_second: float, verbose: bool) -> None:
        super().__init__(rack, seed, transactions_per_second, verbose)
        self.random = Random(f"{seed} disks")
        self.ballast = Ballast(seed)
        self.losses: Counter[str] = Counter()
        self.damaged_logs = 0
        # The node that has been damaged since the last recovery, and how often each had noticed damage by then.
        self.damaged: str | None = None
        self.notices = dict.fromkeys(FOUNDERS, 0)
        # Every site has the rows of ballast before this one.
        self.spread_row = 0

    def prepare(self) -> None:
        for machine in self.testbed.machines.values():
            machine.boot()
        self.await_voters()
        self.scene.sql(FOUNDERS[0], "create the ballast", self.ballast.create)
        super().prepare()
        for node in FOUNDERS:
            self.ballast.start(node, self.testbed.address(node))

    def play(self, outage: Outage) -> None:
        rack = self.testbed
        doomed = {node: self.choose_log_file(node) for node in outage.victims[:1] if outage.kind == "damage"}
        time.sleep(outage.load_seconds)
        rack.check_running()
        self.aim(outage.victims[-1])
        rack.switch_off(outage.victims)
        self.struck.append(outage.kind)
        self.scene.note(f"cut {len(self.struck)}: {', '.join(outage.victims)}")
        for node in outage.victims:
            losses = rack.machines[node].disk.cut(self.random)
            self.losses += losses
            self.scene.note(f"{node} has lost {enumeration(losses)}")
            if node in doomed:
                self.damage(node, doomed[node])
            rack.machines[node].boot()
        if outage.awaits_recovery:
            self.await_recovery()

    def aim(self, node: str) -> None:
        """Waits a moment for the node to be flushing several pages of its log, so that the cut can leave a hole."""
        machine, deadline = self.testbed.machines[node], time.monotonic() + AIM_SECONDS
        for file in machine.log_files()[-1:]:
            while machine.disk.unflushed_bytes(file) <= PAGE_BYTES and time.monotonic() < deadline:
                time.sleep(0.002)

    def choose_log_file(self, node: str) -> LogFile:
        log = LogFile.read(self.testbed.machines[node].log_files()[-1])
        self.spread_row = next(self.ballast.ids)
        # Under `elect`, a stable commit brings all that its site had written to every other.
        self.scene.await_commits(FOUNDERS)
        time.sleep(DAMAGE_AGE_SECONDS)
        return log

    def damage(self, node: str, log: LogFile) -> None:
        machine = self.testbed.machines[node]
        if LogFile.read(machine.log_files()[-1]).beginning != log.beginning:
            self.scene.note(f"{node} has begun another file since, and is spared")
            return
        self.scene.note(f"{node}: {log.damage(self.random)}")
        machine.disk.flush()
        self.damaged, self.damaged_logs = node, self.damaged_logs + 1
        if self.testbed.protocol == "elect":
            self.ballast.excuse(node, self.spread_row)

    def await_voters(self) -> None:
        def all_vote() -> bool:
            self.testbed.check_running()
            try:
                return all("learner" not in self.testbed.pgchorus(node, "status") for node in FOUNDERS)
            except Failure:
                time.sleep(0.3)
                return False

        wait_until("every node serves and votes", all_vote, RECOVERY_SECONDS)

    def await_recovery(self) -> None:
        self.await_voters()
        self.scene.await_commits(FOUNDERS)
        self.scene.note("every node commits")
        self.ask_fates(again=False)
        self.check_notices()

    def check_notices(self) -> None:
        """A node gives up its log if it was damaged, and never after a mere cut."""
        logs = self.testbed.logs(self.began_epoch_seconds)
        notices = {node: logs[f"{node}-proxy"].count(NOTICE_OF_DAMAGE) for node in FOUNDERS}
        for node in FOUNDERS:
            if (notices[node] > self.notices[node]) != (node == self.damaged):
                kind = "unnoticed damage" if node == self.damaged else "false alarm"
                self.anomalies.append(Anomaly(kind, f"in the log of {node}, by cut {len(self.struck)}"))
        self.damaged, self.notices = None, notices

    def judge(self) -> None:
        self.ballast.stop()
        for node in FOUNDERS:
            self.anomalies += self.ballast.check(node, self.scene.sql(node, "read the ballast", self.ballast.contents))
        super().judge()


def enumeration(counts: Counter[str]) -> str:
    return ", ".join(f"{what} {count}" for what, count in sorted(counts.items())) or "nothing"


def power(rack: Rack, seed: int, outages: Iterator[Outage], transactions_per_second: float, verbose: bool) -> bool:
    print(f"seed {seed}, under {rack.protocol}")
    trial = PowerTrial(rack, seed, transactions_per_second, verbose)
    try:
        trial.run(outages)
    finally:
        trial.ballast.stopping.set()
    print(f"cuts: {enumeration(Counter(trial.struck))}; {trial.damaged_logs} logs were damaged")
    print(f"the disks lost: {enumeration(trial.losses)}")
    trial.report(f"power-{rack.protocol}-{seed}")
    return not trial.anomalies
