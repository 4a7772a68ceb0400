"""Judges a history by what clients saw and what the nodes hold in the end. It knows nothing of how pgchorus works."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise

from cycles import Dependency, Edge, Moment, forbidden_cycles
from history import Anomaly, Append, Contents, Level, Order, Outcome, Read, Transaction

MAX_CYCLES = 5


def check(transactions: list[Transaction], finals: dict[str, Contents], level: Level, order: Order) -> list[Anomaly]:
    """Judges REPEATABLE READ as snapshot isolation. `finals` has each node's contents after the last transaction."""
    judge = Judge(transactions, next(iter(finals.values())))
    anomalies = [*differences(finals), *judge.check_lists(), *judge.check_outcomes(), *judge.check_serials()]
    anomalies += judge.check_freshness()
    edges = [*judge.write_edges(), *judge.session_edges(), *judge.real_time_edges()]
    for transaction in transactions:
        for finding in judge.follow_reads(transaction):
            if isinstance(finding, Anomaly):
                anomalies.append(finding)
            elif transaction in judge.committed:
                edges.append(finding)
    return [*anomalies, *islice(forbidden_cycles(edges, level, order), MAX_CYCLES)]


def differences(finals: dict[str, Contents]) -> Iterator[Anomaly]:
    for (one_name, one), (other_name, other) in pairwise(finals.items()):
        names = f"{one_name} and {other_name}"
        for key in sorted(one.lists.keys() | other.lists.keys()):
            if one.lists.get(key) != other.lists.get(key):
                yield Anomaly("replicas differ", f"{names}: key {key} is {one.lists.get(key)}, {other.lists.get(key)}")
        if rows := set(one.serials) ^ set(other.serials):
            yield Anomaly("replicas differ", f"{names}: only one has the serial rows {sorted(rows)}")


class Judge:
    def __init__(self, transactions: list[Transaction], final: Contents) -> None:
        self.transactions = transactions
        self.final = final
        self.writers = {append: transaction for transaction in transactions for append in transaction.appends}
        self.kept = {Append(key, value) for key, values in final.lists.items() for value in values}
        self.serials = dict(final.serials)
        self.committed = {transaction for transaction in transactions if self.did_commit(transaction)}

    def effects(self, transaction: Transaction) -> dict[str, bool]:
        """Each of its writes, and whether that is there in the end."""
        effects = {str(append): append in self.kept for append in transaction.appends}
        if transaction.serial is not None:
            effects[f"serial {transaction.serial}"] = self.serials.get(transaction.number) == transaction.serial
        return effects

    def did_commit(self, transaction: Transaction) -> bool:
        if transaction.outcome is Outcome.UNKNOWN:
            return any(self.effects(transaction).values())
        return transaction.outcome is Outcome.COMMITTED

    def check_lists(self) -> Iterator[Anomaly]:
        for key, values in self.final.lists.items():
            for value, count in Counter(values).items():
                writer = self.writers.get(Append(key, value))
                if writer is None:
                    yield Anomaly("invented write", f"key {key} holds {value}, which nobody appended")
                elif count > 1:
                    yield Anomaly("duplicated write", f"key {key} holds {value} {count} times", (writer,))

    def check_outcomes(self) -> Iterator[Anomaly]:
        for transaction in self.transactions:
            committed = transaction in self.committed
            for effect, kept in self.effects(transaction).items():
                if committed and not kept:
                    yield Anomaly("lost write", f"{effect} is missing in the end", (transaction,))
                elif kept and not committed:
                    yield Anomaly("resurrected write", f"{effect} is there in the end", (transaction,))
            for node, fate in sorted(transaction.fates):
                if fate not in ("unknown", "committed" if committed else "aborted"):
                    yield Anomaly("wrong fate", f"{node} says {fate}, and the data says otherwise", (transaction,))
            for before, after in pairwise(sorted(transaction.appends, key=lambda append: append.key)):
                if before.key == after.key and {before, after} <= self.kept:
                    values = self.final.lists[before.key]
                    if values.index(before.value) > values.index(after.value):
                        yield Anomaly("incompatible order", f"key {before.key} ends as {values}", (transaction,))

    def check_serials(self) -> Iterator[Anomaly]:
        """A crash may hand out again an id that no commit used, on plain PostgreSQL too."""
        holders: dict[int, Transaction] = {}
        for transaction in self.transactions:
            if transaction in self.committed and transaction.serial is not None:
                holder = holders.setdefault(transaction.serial, transaction)
                if holder is not transaction:
                    yield Anomaly("repeated serial", f"two commits drew {transaction.serial}", (holder, transaction))
        for row in sorted(set(self.final.serials) - {(each.number, each.serial) for each in self.transactions}):
            yield Anomaly("invented write", f"nobody inserted the serial row {row}")

    def check_freshness(self) -> Iterator[Anomaly]:
        """What a transaction has read counts even if it then failed. A write that is lost is reported as that."""
        writes: dict[int, list[tuple[int, Transaction]]] = {}
        for writer in self.acknowledged():
            for append in filter(self.kept.__contains__, writer.appends):
                writes.setdefault(append.key, []).append((append.value, writer))
        for reader in (each for each in self.transactions if each.must_be_fresh):
            for read in (operation for operation in reader.operations if isinstance(operation, Read)):
                for value, writer in writes.get(read.key, []):
                    if (age := reader.began_seconds - writer.ended_seconds) > 0 and value not in read.values:
                        detail = f"{read} lacks {value}, which was acknowledged {age:.3f} s earlier"
                        yield Anomaly("stale read", detail, (reader, writer))
                        break

    def write_edges(self) -> Iterator[Edge]:
        for key, values in self.final.lists.items():
            writers = (self.writers.get(Append(key, value)) for value in dict.fromkeys(values))
            for before, after in pairwise(filter(None, writers)):
                yield before, Dependency.WRITE, after

    def acknowledged(self) -> list[Transaction]:
        acknowledged = (each for each in self.transactions if each.outcome is Outcome.COMMITTED)
        return sorted(acknowledged, key=lambda each: each.ended_seconds)

    def session_edges(self) -> Iterator[Edge]:
        latest: dict[int, Transaction] = {}
        for transaction in sorted(self.committed, key=lambda each: each.began_seconds):
            if transaction.session is None:
                continue
            if transaction.session in latest:
                yield latest[transaction.session], Dependency.SESSION, transaction
            if transaction.outcome is Outcome.COMMITTED:
                latest[transaction.session] = transaction

    def real_time_edges(self) -> Iterator[Edge]:
        """A transaction that must be fresh follows every write that was acknowledged before it began."""
        writers = [transaction for transaction in self.acknowledged() if transaction.appends]
        for rank, writer in enumerate(writers):
            yield writer, Dependency.REAL_TIME, Moment(rank)
            yield Moment(rank), Dependency.REAL_TIME, Moment(rank + 1)
        for transaction in self.transactions:
            earlier = bisect_left(writers, transaction.began_seconds, key=lambda each: each.ended_seconds)
            if earlier and transaction.must_be_fresh and transaction in self.committed:
                yield Moment(earlier - 1), Dependency.REAL_TIME, transaction

    def follow_reads(self, reader: Transaction) -> Iterator[Anomaly | Edge]:
        own: dict[int, tuple[int, ...]] = {}
        for operation in reader.operations:
            appended = own.get(operation.key, ())
            if isinstance(operation, Append):
                own[operation.key] = (*appended, operation.value)
                continue
            split = len(operation.values) - len(appended)
            if operation.values[split:] == appended:
                yield from self.follow_read(reader, Read(operation.key, operation.values[:split]))
            else:
                yield Anomaly("own write unseen", f"{operation} does not end in {list(appended)}", (reader,))

    def follow_read(self, reader: Transaction, read: Read) -> Iterator[Anomaly | Edge]:
        """`read` holds only what was there before the reader's own appends."""
        order = self.final.lists.get(read.key, ())
        if order[: len(read.values)] != read.values:
            yield self.explain_stray(reader, read)
            return
        if read.values and (writer := self.writers.get(Append(read.key, read.values[-1]))):
            last = [append.value for append in writer.appends if append.key == read.key][-1]
            if writer is reader:
                yield Anomaly("future read", f"{read} holds what it appended only later", (reader,))
            elif last != read.values[-1]:
                yield Anomaly("intermediate read", f"{read} lacks {last}", (reader, writer))
            else:
                yield writer, Dependency.READ, reader
        if len(order) > len(read.values) and (writer := self.writers.get(Append(read.key, order[len(read.values)]))):
            yield reader, Dependency.ANTI, writer

    def explain_stray(self, reader: Transaction, read: Read) -> Anomaly:
        for value, count in Counter(read.values).items():
            writer = self.writers.get(Append(read.key, value))
            if writer is None:
                return Anomaly("invented write", f"{read} holds {value}, which nobody appended", (reader,))
            if count > 1:
                return Anomaly("duplicated write", f"{read} holds {value} {count} times", (reader, writer))
            if writer.outcome is Outcome.FAILED:
                return Anomaly("resurrected write", f"{read} holds {value}", (reader, writer))
            if Append(read.key, value) not in self.kept:
                return Anomaly("lost write", f"{read} holds {value}, which is missing in the end", (reader, writer))
        return Anomaly("incompatible order", f"{read}, but it ends as {list(self.final.lists[read.key])}", (reader,))
