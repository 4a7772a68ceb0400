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


class Consistency(Enum):
    LOCAL = "local"
    # The default.
    FRESH = "fresh"
    STRONG = "strong"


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
    consistency: Consistency = Consistency.LOCAL
    # By its end, its session had been told that reads may be old.
    warned: bool = False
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

    @property
    def must_be_fresh(self) -> bool:
        """Whether it must see every write that was acknowledged before it began."""
        return self.consistency is Consistency.STRONG or (self.consistency is Consistency.FRESH and not self.warned)

    def steps(self) -> list[str]:
        return [str(operation) for operation in self.operations]

    def __str__(self) -> str:
        notes = [
            *self.steps(),
            "warned" if self.warned else "",
            f"serial {self.serial}" if self.serial is not None else "",
            f"{self.sqlstate or 'error'}: {self.error}" if self.error else "",
            f"fate of {self.doubt}: {sorted(self.fates)}" if self.doubt else "",
        ]
        return (
            f"T{self.number} {self.outcome.value} on {self.node}, session {self.session}, {self.consistency.value}, "
            f"{self.began_seconds:.3f}-{self.ended_seconds:.3f} s: {'; '.join(filter(None, notes))}"
        )


@dataclass(eq=False)
class Tenure(Transaction):
    """One attempt at an advisory lock. A holder counts the key's rows, and an exclusive one may insert that count.

    The outcome is that of the insert.
    """

    key: int = 0
    shared: bool = False
    # The lock ends with the transaction, rather than with a call or the session.
    transactional: bool = False
    waits: bool = False
    # When the client heard that it had the lock.
    granted_seconds: float | None = None
    # When the last statement began that succeeded under the lock, be it the one that took it or the one that freed it.
    held_seconds: float = 0
    seen: int | None = None
    inserts: bool = False

    @property
    def function(self) -> str:
        return f"pg_{'try_' * (not self.waits)}advisory_{'xact_' * self.transactional}lock{'_shared' * self.shared}"

    def steps(self) -> list[str]:
        call = f"{self.function}({self.key})"
        if self.granted_seconds is None:
            return [f"{call} not granted"]
        return [
            f"{call} granted at {self.granted_seconds:.3f} s, and in use at {self.held_seconds:.3f} s",
            f"saw {self.seen} rows" if self.seen is not None else "",
            "insert" if self.inserts else "",
        ]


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
