"""Small histories, one for each anomaly, beside the nearest history that is allowed."""

import unittest
from itertools import product
from typing import Any

from checker import check
from history import Anomaly, Append, Consistency, Contents, Level, Order, Outcome, Read, Transaction

X, Y = 0, 1
COMMITTED, FAILED, UNKNOWN = Outcome.COMMITTED, Outcome.FAILED, Outcome.UNKNOWN
LOCAL, FRESH, STRONG = Consistency.LOCAL, Consistency.FRESH, Consistency.STRONG


Lists = dict[int, list[int]]
Serials = tuple[tuple[int, int], ...]


def did(
    *operations: Append | Read, outcome: Outcome = Outcome.COMMITTED, during: tuple[int, int] = (0, 100), **rest: Any
) -> Transaction:
    return Transaction(0, list(operations), outcome, began_seconds=during[0], ended_seconds=during[1], **rest)


def read(key: int, *values: int) -> Read:
    return Read(key, values)


def judge(
    history: list[Transaction], lists: Lists, level: Level, serials: Serials = (), order: Order = Order.TOTAL
) -> list[Anomaly]:
    for number, transaction in enumerate(history):
        transaction.number = number
    return check(
        history, {"n1": Contents({key: tuple(values) for key, values in lists.items()}, serials)}, level, order
    )


class Case(unittest.TestCase):
    def expect(
        self,
        kinds: list[str],
        history: list[Transaction],
        lists: Lists,
        at: Level | None = None,
        serials: Serials = (),
        order: Order | None = None,
    ) -> None:
        for level, each in product(
            [at] if at else [Level.REPEATABLE_READ, Level.SERIALIZABLE], [order] if order else Order
        ):
            found = {anomaly.kind for anomaly in judge(history, lists, level, serials, each)}
            self.assertEqual(found, set(kinds), (level, each))


class Writes(Case):
    def test_a_serial_history_is_clean(self) -> None:
        history = [did(Append(X, 1), read(X, 1)), did(read(X, 1), Append(X, 2), Append(X, 3)), did(read(X, 1, 2, 3))]
        self.expect([], history, {X: [1, 2, 3]})

    def test_lost(self) -> None:
        self.expect(["lost write"], [did(Append(X, 1)), did(Append(X, 2))], {X: [2]})

    def test_an_unknown_outcome_may_go_either_way(self) -> None:
        history = [did(Append(X, 1), Append(Y, 2), outcome=UNKNOWN)]
        self.expect([], history, {})
        self.expect([], history, {X: [1], Y: [2]})

    def test_an_unknown_outcome_may_not_go_both_ways(self) -> None:
        self.expect(["lost write"], [did(Append(X, 1), Append(Y, 2), outcome=UNKNOWN)], {X: [1]})

    def test_lost_after_being_read(self) -> None:
        self.expect(["lost write"], [did(Append(X, 1), outcome=UNKNOWN), did(read(X, 1))], {})

    def test_duplicated(self) -> None:
        self.expect(["duplicated write"], [did(Append(X, 1))], {X: [1, 1]})
        self.expect(["duplicated write"], [did(Append(X, 1)), did(read(X, 1, 1))], {X: [1]})

    def test_resurrected(self) -> None:
        self.expect(["resurrected write"], [did(Append(X, 1), outcome=FAILED)], {X: [1]})
        self.expect(["resurrected write"], [did(Append(X, 1), outcome=FAILED), did(read(X, 1))], {})

    def test_invented(self) -> None:
        self.expect(["invented write"], [], {X: [1]})
        self.expect(["invented write"], [did(read(X, 1))], {})
        self.expect(["invented write"], [], {}, serials=((0, 7),))

    def test_replicas_differ(self) -> None:
        for other in Contents({}, ((0, 7),)), Contents({X: (1,)}):
            finals = {"n1": Contents({X: (1,)}, ((0, 7),)), "n2": other}
            anomalies = check([did(Append(X, 1), serial=7)], finals, Level.SERIALIZABLE, Order.TOTAL)
            self.assertEqual([anomaly.kind for anomaly in anomalies], ["replicas differ"])

    def test_serials(self) -> None:
        self.expect(["repeated serial"], [did(serial=7), did(serial=7)], {}, serials=((0, 7), (1, 7)))
        self.expect([], [did(serial=7, outcome=FAILED), did(serial=7)], {}, serials=((1, 7),))
        self.expect(["lost write"], [did(serial=7)], {})

    def test_fates(self) -> None:
        for fate, lists, kinds in [
            ("committed", {X: [1]}, []),
            ("aborted", {}, []),
            ("unknown", {X: [1]}, []),
            ("committed", {}, ["wrong fate"]),
            ("aborted", {X: [1]}, ["wrong fate"]),
        ]:
            self.expect(kinds, [did(Append(X, 1), outcome=UNKNOWN, fates={("n1", fate)})], lists)


class Reads(Case):
    def test_incompatible_order(self) -> None:
        self.expect(["incompatible order"], [did(Append(X, 1)), did(Append(X, 2)), did(read(X, 2, 1))], {X: [1, 2]})
        self.expect(["incompatible order"], [did(Append(X, 1), Append(X, 2))], {X: [2, 1]})

    def test_intermediate(self) -> None:
        for outcome in Outcome.COMMITTED, FAILED:
            history = [did(Append(X, 1), Append(X, 2)), did(read(X, 1), outcome=outcome)]
            self.expect(["intermediate read"], history, {X: [1, 2]})

    def test_own_write_unseen(self) -> None:
        self.expect(["own write unseen"], [did(Append(X, 1), read(X))], {X: [1]})

    def test_future(self) -> None:
        self.expect(["future read"], [did(read(X, 1), Append(X, 1))], {X: [1]})


class Cycles(Case):
    def test_dirty_write(self) -> None:
        history = [did(Append(X, 1), Append(Y, 2)), did(Append(X, 3), Append(Y, 4))]
        self.expect(["cycle"], history, {X: [1, 3], Y: [4, 2]})

    def test_circular_information_flow(self) -> None:
        self.expect(["cycle"], [did(Append(X, 1), read(Y, 2)), did(Append(Y, 2), read(X, 1))], {X: [1], Y: [2]})

    def test_lost_update(self) -> None:
        self.expect(["cycle"], [did(read(X), Append(X, 1)), did(read(X), Append(X, 2))], {X: [1, 2]})

    def test_unrepeatable_read(self) -> None:
        self.expect(["cycle"], [did(Append(X, 1)), did(read(X), read(X, 1))], {X: [1]})

    def test_read_skew_even_of_an_unacknowledged_commit(self) -> None:
        for outcome in Outcome.COMMITTED, UNKNOWN:
            history = [did(Append(X, 1), Append(Y, 2), outcome=outcome), did(read(X), read(Y, 2))]
            self.expect(["cycle"], history, {X: [1], Y: [2]})

    def test_long_fork_names_its_transactions(self) -> None:
        history = [did(Append(X, 1)), did(Append(Y, 2)), did(read(X, 1), read(Y)), did(read(X), read(Y, 2))]
        (anomaly,) = judge(history, {X: [1], Y: [2]}, Level.REPEATABLE_READ)
        self.assertCountEqual(anomaly.transactions, history)
        self.assertEqual(anomaly.detail.count("-rw->"), 2)
        self.expect([], history, {X: [1], Y: [2]}, order=Order.CAUSAL)

    def test_an_effect_is_never_seen_without_its_cause(self) -> None:
        history = [did(Append(X, 1)), did(read(X, 1), Append(Y, 2)), did(read(X), read(Y, 2))]
        self.expect(["cycle"], history, {X: [1], Y: [2]})

    def test_write_skew_is_snapshot_isolation(self) -> None:
        history, lists = [did(read(Y), Append(X, 1)), did(read(X), Append(Y, 2))], {X: [1], Y: [2]}
        self.expect([], history, lists, at=Level.REPEATABLE_READ)
        self.expect(["cycle"], history, lists, at=Level.SERIALIZABLE)

    def test_the_read_only_anomaly_is_snapshot_isolation(self) -> None:
        history, lists = [did(read(Y), Append(X, 1)), did(Append(Y, 2)), did(read(X), read(Y, 2))], {X: [1], Y: [2]}
        self.expect([], history, lists, at=Level.REPEATABLE_READ)
        self.expect(["cycle"], history, lists, at=Level.SERIALIZABLE, order=Order.TOTAL)
        self.expect([], history, lists, at=Level.SERIALIZABLE, order=Order.CAUSAL)

    def test_a_failed_transaction_closes_no_cycle(self) -> None:
        self.expect([], [did(read(Y), Append(X, 1)), did(read(X), Append(Y, 2), outcome=FAILED)], {X: [1]})

    def test_a_session_never_goes_back(self) -> None:
        for session, kinds in (1, ["cycle"]), (2, []):
            readers = [did(read(X, 1), session=1, during=(1, 2)), did(read(X), session=session, during=(3, 4))]
            self.expect(kinds, [did(Append(X, 1)), *readers], {X: [1]})


class Freshness(Case):
    def expect_of_a_miss(self, kinds: list[str], written: Outcome = COMMITTED, began: int = 4, **rest: Any) -> None:
        writers = [did(Append(X, 1), outcome=written, during=(0, 2)), did(Append(Y, 2), during=(0, 3))]
        self.expect(kinds, [*writers, did(read(X), during=(began, 5), **rest)], {X: [1], Y: [2]})

    def test_only_a_local_reader_may_miss_an_acknowledged_write(self) -> None:
        self.expect_of_a_miss(["stale read", "cycle"], consistency=FRESH)
        self.expect_of_a_miss(["stale read", "cycle"], consistency=STRONG)
        self.expect_of_a_miss([], consistency=LOCAL)

    def test_a_warning_excuses_all_but_a_strong_reader(self) -> None:
        self.expect_of_a_miss([], consistency=FRESH, warned=True)
        self.expect_of_a_miss(["stale read", "cycle"], consistency=STRONG, warned=True)

    def test_a_write_that_was_not_yet_acknowledged_may_be_missed(self) -> None:
        for consistency in FRESH, STRONG:
            self.expect_of_a_miss([], began=1, consistency=consistency)
            self.expect_of_a_miss([], written=UNKNOWN, consistency=consistency)

    def test_a_read_is_stale_even_if_its_transaction_fails(self) -> None:
        self.expect_of_a_miss(["stale read"], consistency=FRESH, outcome=FAILED)

    def test_a_read_that_has_the_write_is_fresh(self) -> None:
        history = [did(Append(X, 1), during=(0, 2)), did(read(X, 1), consistency=FRESH, during=(4, 5))]
        self.expect([], history, {X: [1]})
