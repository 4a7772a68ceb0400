"""Draws the faults of a seed. The same seed gives the same schedule, though never quite the same timing."""

from dataclasses import dataclass
from random import Random

from faults import Fault, Reach
from testbed import FOUNDERS

FAULTS_PER_SLOW_FAULT = 10
SHARE_IN_A_LULL = 0.4


@dataclass(frozen=True)
class Blow:
    fault: Fault
    victim: str
    other: str
    hold_seconds: float

    def __str__(self) -> str:
        return self.fault.name if self.fault.reach is Reach.CLUSTER else f"{self.fault.name} {self.victim}"


@dataclass(frozen=True)
class Episode:
    """From one healthy cluster to the next."""

    first: Blow
    # Strikes another node while the first fault lasts.
    during: Blow | None
    # Strikes any node while the cluster recovers, after a delay.
    after: Blow | None
    delay_seconds: float
    # How long writes are rare before the first blow, if they are.
    lull_seconds: float

    @property
    def blows(self) -> list[Blow]:
        return [blow for blow in (self.first, self.during, self.after) if blow]


def draw(seed: int, faults: list[Fault], count: int, hold_seconds: float | None) -> list[Episode]:
    random = Random(seed)
    quick = [fault for fault in faults if fault.reach is not Reach.DATA]
    local = [fault for fault in faults if fault.reach is Reach.NODE]
    slow = [fault for fault in faults if fault.reach is Reach.DATA]

    def blow(choices: list[Fault], victims: list[str]) -> Blow:
        [fault] = random.choices(choices, [fault.weight for fault in choices])
        victim = random.choice(victims)
        other = random.choice([node for node in FOUNDERS if node != victim])
        # Most are brief. Some outlast the timeouts after which a node gives up on a commit, or loses its locks.
        drawn_seconds = random.uniform(3, 10) if random.random() < 0.2 else random.uniform(0, 0.8)
        return Blow(fault, victim, other, hold_seconds or drawn_seconds)

    episodes = []
    drawn = slow_drawn = 0
    while drawn < count:
        # The slow ones are rare, so they take turns: consecutive seeds then miss none.
        is_slow = bool(slow) and (not quick or slow_drawn * FAULTS_PER_SLOW_FAULT <= drawn)
        first = blow([slow[(seed + slow_drawn) % len(slow)]] if is_slow else quick, FOUNDERS)
        slow_drawn += is_slow
        drawn += 1
        during = after = None
        if drawn < count and local and first.fault.reach is not Reach.CLUSTER and random.random() < 0.25:
            during = blow(local, [first.other])
            drawn += 1
        if drawn < count and quick and random.random() < (0.5 if is_slow else 0.2):
            after = blow(quick, FOUNDERS)
            drawn += 1
        lull_seconds = random.uniform(2, 4) if not is_slow and random.random() < SHARE_IN_A_LULL else 0
        # A full copy takes seconds, and the next blow should be able to land anywhere in it.
        episodes.append(Episode(first, during, after, random.uniform(0, 5 if is_slow else 1), lull_seconds))
    random.shuffle(episodes)
    return episodes
