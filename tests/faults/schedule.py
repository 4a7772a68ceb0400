"""Draws the faults of a seed. The same seed gives the same schedule, though never quite the same timing."""

from dataclasses import dataclass
from random import Random

from faults import Fault, Reach
from testbed import FOUNDERS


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

    @property
    def blows(self) -> list[Blow]:
        return [blow for blow in (self.first, self.during, self.after) if blow]


def draw(seed: int, faults: list[Fault], count: int) -> list[Episode]:
    random = Random(seed)

    def blow(reaches: set[Reach], victims: list[str]) -> Blow | None:
        choices = [fault for fault in faults if fault.reach in reaches]
        if not choices:
            return None
        [fault] = random.choices(choices, [fault.weight for fault in choices])
        victim = random.choice(victims)
        other = random.choice([node for node in FOUNDERS if node != victim])
        # Most are brief. Some outlast the timeouts after which a node gives up on a commit.
        return Blow(fault, victim, other, random.uniform(3, 6) if random.random() < 0.12 else random.uniform(0, 0.8))

    episodes = []
    while count > 0 and (first := blow(set(Reach), FOUNDERS)):
        count -= 1
        during = after = None
        if count > 0 and first.fault.reach is not Reach.CLUSTER and random.random() < 0.25:
            during = blow({Reach.NODE}, [first.other])
            count -= during is not None
        if count > 0 and random.random() < (0.5 if first.fault.reach is Reach.MEMBERSHIP else 0.2):
            after = blow({Reach.NODE, Reach.CLUSTER}, FOUNDERS)
            count -= after is not None
        episodes.append(Episode(first, during, after, random.uniform(0, 1.5)))
    return episodes
