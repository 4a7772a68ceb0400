"""Small histories of advisory locks and of routed sessions, each bad one beside the nearest that is allowed."""

import unittest
from itertools import product
from typing import Any

from exclusion import check_locks
from history import Contents, Outcome, Tenure, Transaction
from tickets import check_tickets


def held(granted: float, last_used: float, outcome: Outcome = Outcome.COMMITTED, **rest: Any) -> Tenure:
    return Tenure(0, outcome=outcome, granted_seconds=granted, held_seconds=last_used, ended_seconds=last_used, **rest)


class Locks(unittest.TestCase):
    def expect(self, kinds: list[str], *tenures: Tenure, kept: dict[int, int] | None = None) -> None:
        for number, tenure in enumerate(tenures):
            tenure.number = number
        anomalies = check_locks(list(tenures), {"n1": Contents({}, tuple((kept or {}).items()))})
        self.assertCountEqual([anomaly.kind for anomaly in anomalies], kinds)

    def test_a_lock_is_not_used_after_a_rival_was_granted_it(self) -> None:
        self.expect([], held(1, 2), held(3, 4))
        self.expect(["two holders"], held(1, 5), held(3, 4))
        self.expect(["two holders"], held(3, 6), held(1, 5))

    def test_a_long_tenure_is_compared_with_every_later_one(self) -> None:
        self.expect(["two holders"], held(1, 9, shared=True), held(2, 3, shared=True), held(4, 5))

    def test_only_shared_locks_and_other_keys_do_not_conflict(self) -> None:
        for first, second in product([False, True], repeat=2):
            kinds = [] if first and second else ["two holders"]
            self.expect(kinds, held(1, 5, shared=first), held(3, 4, shared=second))
        self.expect([], held(1, 5, key=1), held(3, 4, key=2))

    def test_a_refusal_holds_nothing(self) -> None:
        self.expect([], held(1, 5), Tenure(0, held_seconds=3))

    def test_a_grant_that_is_never_used_must_have_been_asked_for_before_the_rival_had_its_own(self) -> None:
        self.expect([], held(2, 5), held(3, 1))
        self.expect(["two holders"], held(2, 5), held(4, 3))

    def test_a_late_commit_and_one_that_missed_it_do_not_both_succeed(self) -> None:
        for outcome, kept, kinds in (
            (Outcome.COMMITTED, {0: 0, 1: 0}, ["unguarded write"]),
            (Outcome.FAILED, {0: 0}, []),
        ):
            late = held(1, 2, Outcome.UNKNOWN, seen=0, inserts=True)
            self.expect(kinds, late, held(3, 4, outcome, seen=0, inserts=True), kept=kept)

    def test_a_holder_sees_what_the_last_one_committed(self) -> None:
        for seen, key, kinds in (1, 0, []), (0, 0, ["stale holder"]), (0, 1, []):
            self.expect(kinds, held(1, 2, seen=0, inserts=True), held(3, 4, key=key, seen=seen), kept={0: 0})

    def test_outcomes(self) -> None:
        self.expect(["lost write"], held(1, 2, seen=0, inserts=True))
        self.expect(["resurrected write"], held(1, 2, Outcome.FAILED, seen=0, inserts=True), kept={0: 0})
        self.expect(["wrong fate"], held(1, 2, Outcome.UNKNOWN, seen=0, inserts=True, fates={("n1", "committed")}))


class Tickets(unittest.TestCase):
    def expect(self, kinds: list[str], first_values: list[int], ids: list[int]) -> None:
        draws = [Transaction(number, outcome=Outcome.COMMITTED, serial=serial) for number, serial in enumerate(ids)]
        anomalies = check_tickets(first_values, draws, {"n1": Contents({}, tuple(enumerate(ids)))})
        self.assertEqual([anomaly.kind for anomaly in anomalies], kinds)

    def test_ids_may_skip_but_not_repeat(self) -> None:
        self.expect([], [1, 2, 3], [4, 5, 38])
        self.expect(["repeated serial"], [1, 2, 3], [4, 5, 5])

    def test_the_sequence_is_dense(self) -> None:
        self.expect(["sparse sequence"], [1, 17, 33], [49])
