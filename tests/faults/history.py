"""What clients asked for and what they were told."""

from dataclasses import dataclass, field
from enum import Enum


class Level(Enum):
    READ_COMMITTED = "read committed"
    REPEATABLE_READ = "repeatable read"
    SERIALIZABLE = "serializable"


class Order(Enum):
    """What is promised of the order in which commits become visible."""

    TOTAL = "total"
    # Independent commits may appear in different orders on different nodes.
    CAUSAL = "causal"


class Outcome(Enum):
    COMMITTED = "committed"
    FAILED = "failed"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Append:
    """No two appends have the same value, so a list names its writers, in order."""

    key: int
    value: int

    def __str__(self) -> str:
        return f"append({self.key}, {self.value})"


@dataclass(frozen=True)
class Read:
    key: int
    values: tuple[int, ...]

    def __str__(self) -> str:
        return f"read({self.key}) = {list(self.values)}"


@dataclass(eq=False)
class Transaction:
    number: int
    operations: list[Append | Read] = field(default_factory=list)
    outcome: Outcome = Outcome.UNKNOWN
    node: str = ""
    # Names the connection.
    session: int | None = None
    strong: bool = False
    began_seconds: float = 0
    ended_seconds: float = 0
    # The id that a serial column gave to the row that it inserted, if any.
    serial: int | None = None
    sqlstate: str | None = None
    error: str | None = None
    # The id that came with 08007, and what each node later said of it.
    doubt: str | None = None
    fates: set[tuple[str, str]] = field(default_factory=set)

    @property
    def appends(self) -> list[Append]:
        return [operation for operation in self.operations if isinstance(operation, Append)]

    def __str__(self) -> str:
        notes = [
            *map(str, self.operations),
            f"serial {self.serial}" if self.serial is not None else "",
            f"{self.sqlstate or 'error'}: {self.error}" if self.error else "",
            f"fate of {self.doubt}: {sorted(self.fates)}" if self.doubt else "",
        ]
        return (
            f"T{self.number} {self.outcome.value} on {self.node}, session {self.session}{', strong' * self.strong}, "
            f"{self.began_seconds:.3f}-{self.ended_seconds:.3f} s: {'; '.join(filter(None, notes))}"
        )


@dataclass(frozen=True)
class Contents:
    """What one node holds in the end."""

    lists: dict[int, tuple[int, ...]]
    # Pairs of a transaction's number and its serial id.
    serials: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class Anomaly:
    kind: str
    detail: str
    transactions: tuple[Transaction, ...] = ()

    def __str__(self) -> str:
        return "\n    ".join([f"{self.kind}: {self.detail}", *map(str, self.transactions)])
