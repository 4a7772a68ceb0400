"""Finds the cycles of dependencies that an isolation level forbids."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from operator import or_

from history import Anomaly, Level, Order, Transaction


class Dependency(Enum):
    WRITE = "ww"
    READ = "wr"
    # The first did not see what the second wrote.
    ANTI = "rw"
    SESSION = "session"
    REAL_TIME = "real time"


@dataclass(frozen=True)
class Moment:
    """A point in real time. A chain of these orders n commits before n readers with 3n edges instead of n²."""

    rank: int


Vertex = Transaction | Moment
Edge = tuple[Vertex, Dependency, Vertex]
# A vertex, and whether an anti-dependency may leave it.
State = tuple[Vertex, bool]
Graph = dict[State, dict[State, Dependency]]


def forbidden_cycles(edges: list[Edge], level: Level, order: Order) -> Iterator[Anomaly]:
    if order is Order.TOTAL:
        yield from disjoint_cycles(build(edges, level))
        return
    # Each snapshot holds whatever anything in it saw. Under SERIALIZABLE, those that write also have one serial order.
    seen = [edge for edge in edges if edge[1] is not Dependency.ANTI]
    missed = [edge for edge in edges if edge[1] is Dependency.ANTI]
    by_writers = [edge for edge in missed if isinstance(edge[0], Transaction) and edge[0].appends]
    binding = by_writers if level is Level.SERIALIZABLE else []
    cycles = list(disjoint_cycles(build([*seen, *binding], Level.SERIALIZABLE)))
    yield from cycles or missed_causes(seen, missed)


def missed_causes(seen: list[Edge], missed: list[Edge]) -> Iterator[Anomaly]:
    """The cycles with exactly one anti-dependency. `seen` has no cycle of its own."""
    causes: dict[Vertex, set[Vertex]] = {}
    for source, _, target in seen:
        if source is not target:
            causes.setdefault(target, set()).add(source)
    bits: dict[Vertex, int] = {}
    pasts: dict[Vertex, int] = {}
    for vertex in TopologicalSorter(causes).static_order():
        bits[vertex] = 1 << len(bits)
        pasts[vertex] = reduce(or_, (pasts[cause] | bits[cause] for cause in causes.get(vertex, ())), 0)
    for edge in missed:
        if pasts.get(edge[0], 0) & bits.get(edge[2], 0):
            yield next(disjoint_cycles(build([*seen, edge], Level.SERIALIZABLE)))


def disjoint_cycles(graph: Graph) -> Iterator[Anomaly]:
    """Yields cycles that share no transaction, until none is left."""
    while (start := state_on_a_cycle(graph)) is not None:
        steps = shortest_cycle(graph, start)
        path = [(vertex, dependency) for vertex, dependency in steps if isinstance(vertex, Transaction)]
        text = "".join(f"T{transaction.number} -{dependency.value}-> " for transaction, dependency in path)
        yield Anomaly("cycle", f"{text}T{path[0][0].number}", tuple(transaction for transaction, _ in path))
        for transaction, _ in path:
            graph.pop((transaction, False), None)
            graph.pop((transaction, True), None)


def build(edges: list[Edge], level: Level) -> Graph:
    """Snapshot isolation allows a cycle only if it has two anti-dependencies in a row.

    This graph has no path through such a pair, so each of its cycles is forbidden.
    """
    graph: Graph = {}
    for source, dependency, target in edges:
        if source is target:
            continue
        if level is Level.SERIALIZABLE:
            graph.setdefault((source, True), {}).setdefault((target, True), dependency)
        elif dependency is Dependency.ANTI:
            graph.setdefault((source, True), {}).setdefault((target, False), dependency)
        else:
            for state in (source, True), (source, False):
                graph.setdefault(state, {}).setdefault((target, True), dependency)
    return graph


def state_on_a_cycle(graph: Graph) -> State | None:
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        states: list[State] = error.args[1]
        return states[0]
    return None


def shortest_cycle(graph: Graph, start: State) -> list[tuple[Vertex, Dependency]]:
    """Each vertex, with the dependency that leaves it."""
    paths: dict[State, list[tuple[Vertex, Dependency]]] = {start: []}
    queue = deque([start])
    while True:
        state = queue.popleft()
        for successor, dependency in graph.get(state, {}).items():
            if successor == start:
                return [*paths[state], (state[0], dependency)]
            if successor not in paths:
                paths[successor] = [*paths[state], (state[0], dependency)]
                queue.append(successor)
