"""Judges the holders of advisory locks, by the clients' clock and by the rows that they left."""

from collections.abc import Iterator

from checker import differences
from history import Anomaly, Contents, Outcome, Tenure

# A tenure, after the time at which its client heard of the grant.
Grant = tuple[float, Tenure]


def check_locks(tenures: list[Tenure], finals: dict[str, Contents]) -> list[Anomaly]:
    """The serial rows of `finals` are pairs of a tenure's number and the count that it inserted."""
    kept = dict(next(iter(finals.values())).serials)
    anomalies = [*differences(finals), *check_outcomes(tenures, kept)]
    for grants in grants_by_key(tenures).values():
        anomalies += [*two_holders(grants), *unguarded_writes(grants, kept), *stale_holders(grants)]
    return anomalies


def grants_by_key(tenures: list[Tenure]) -> dict[int, list[Grant]]:
    """Earliest first."""
    grants = [(each.granted_seconds, each) for each in tenures if each.granted_seconds is not None]
    keys: dict[int, list[Grant]] = {}
    for grant in sorted(grants, key=lambda grant: grant[0]):
        keys.setdefault(grant[1].key, []).append(grant)
    return keys


def check_outcomes(tenures: list[Tenure], kept: dict[int, int]) -> Iterator[Anomaly]:
    for tenure in (each for each in tenures if each.inserts):
        is_kept = tenure.number in kept
        if tenure.outcome is Outcome.COMMITTED and not is_kept:
            yield Anomaly("lost write", "its row is missing in the end", (tenure,))
        elif tenure.outcome is Outcome.FAILED and is_kept:
            yield Anomaly("resurrected write", "its row is there in the end", (tenure,))
        for node, fate in sorted(tenure.fates):
            if fate not in ("unknown", "committed" if is_kept else "aborted"):
                yield Anomaly("wrong fate", f"{node} says {fate}, and the data says otherwise", (tenure,))


def two_holders(grants: list[Grant]) -> Iterator[Anomaly]:
    """One tenure came before another only if its last use began before the other heard of its grant.

    So news of a grant that arrives when the lock has already passed on is no finding, unless the lock is then used.
    """
    earlier: list[Grant] = []
    for granted_seconds, tenure in grants:
        earlier = [grant for grant in earlier if grant[1].held_seconds > granted_seconds]
        for other_granted_seconds, other in earlier:
            if tenure.held_seconds > other_granted_seconds and not (tenure.shared and other.shared):
                late = other.held_seconds - granted_seconds
                detail = f"T{other.number} used lock {other.key} {late:.3f} s after T{tenure.number} was granted it"
                yield Anomaly("two holders", detail, (other, tenure))
        earlier.append((granted_seconds, tenure))


def unguarded_writes(grants: list[Grant], kept: dict[int, int]) -> Iterator[Anomaly]:
    writers: dict[int, Tenure] = {}
    for _, tenure in grants:
        if (seen := kept.get(tenure.number)) is not None and (first := writers.setdefault(seen, tenure)) is not tenure:
            detail = f"two holders of lock {tenure.key} saw {seen} rows, and both committed another"
            yield Anomaly("unguarded write", detail, (first, tenure))


def stale_holders(grants: list[Grant]) -> Iterator[Anomaly]:
    """A holder counts at least the inserts that were acknowledged before its grant."""
    inserts = [each for _, each in grants if each.inserts and each.outcome is Outcome.COMMITTED]
    inserts.sort(key=lambda each: each.ended_seconds)
    due = 0
    for granted_seconds, tenure in grants:
        while due < len(inserts) and inserts[due].ended_seconds < granted_seconds:
            due += 1
        if tenure.seen is not None and tenure.seen < due:
            detail = f"a holder of lock {tenure.key} saw {tenure.seen} rows, of {due} that had been acknowledged"
            yield Anomaly("stale holder", detail, (tenure, inserts[due - 1]))
