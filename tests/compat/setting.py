"""The ways in which an application reaches its database. It is given one address, and knows nothing of the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from cluster import Address, Cluster, free_ports
from service import service

Counts = dict[str, int]


@dataclass(frozen=True)
class Kind:
    is_plain: bool = False
    is_balanced: bool = False
    is_routed: bool = False

    @property
    def has_several_writers(self) -> bool:
        return self.is_balanced and not self.is_routed

    @property
    def has_dense_keys(self) -> bool:
        return self.is_plain or self.is_routed


KINDS = {
    "plain": Kind(is_plain=True),
    "node": Kind(),
    "balanced": Kind(is_balanced=True),
    "node_writer": Kind(is_routed=True),
    "balanced_writer": Kind(is_balanced=True, is_routed=True),
}


@dataclass(frozen=True)
class Setting:
    kind: Kind
    address: Address
    servers: list[Address]
    folder: Path

    def assert_sees(self, sql: str, *row: object) -> None:
        """Asks once for each server, so that a balancer comes round to all of them."""
        seen = [self.address.query(sql) for _ in self.servers]
        assert seen == [[row]] * len(seen), f"{sql} gives {seen}, not {row}"

    def allow_conflicts(self, count: int) -> None:
        """SQLSTATE 40001 is the one difference that is allowed, and only with several writers."""
        assert count == 0 or self.kind.has_several_writers, f"{count} conflicts, though there is one writer"


@contextmanager
def haproxy(nodes: list[Address], folder: Path) -> Iterator[Address]:
    port, config = free_ports(1), folder / "haproxy.cfg"
    options = ["mode tcp", "balance roundrobin", "timeout connect 1m", "timeout client 1h", "timeout server 1h"]
    servers = [f"server n{node.port} 127.0.0.1:{node.port}" for node in nodes]
    lines = ["global", "maxconn 200", "nbthread 1", "listen pgchorus", f"bind 127.0.0.1:{port}", *options, *servers]
    config.write_text("\n".join(lines) + "\n")
    with service(folder / "haproxy.log", "haproxy", "-db", "-f", config) as balancer:
        balancer.wait_for(port)
        yield replace(nodes[0], port=port)


def route_to_writer(address: Address) -> None:
    address.query(f"alter database {address.database} set pgchorus.route = 'writer'")


def server_behind(address: Address) -> int:
    [(port,)] = address.query("show port")
    return int(port)


@contextmanager
def in_front_of(cluster: Cluster, kind: Kind, folder: Path) -> Iterator[Setting]:
    """Ends by requiring identical replicas."""
    reached = [server_behind(node) for node in cluster.nodes]
    assert len(set(reached)) == (1 if kind.is_routed else len(reached)), f"the nodes lead to the servers {reached}"
    if kind.is_balanced:
        with haproxy(cluster.nodes, folder) as address:
            assert {server_behind(address) for _ in cluster.nodes} == set(reached), "the balancer leaves a node out"
            yield Setting(kind, address, cluster.servers, folder)
    else:
        # If there is a writer, this is another node, which has to relay.
        node = next(
            node for node, server in zip(cluster.nodes, cluster.servers, strict=True) if server.port != reached[0]
        )
        yield Setting(kind, node, cluster.servers, folder)
    cluster.assert_identical()


@contextmanager
def arrange(cluster: Cluster, kind: Kind, name: str) -> Iterator[Setting]:
    """With an empty database of that name."""
    folder = cluster.new_folder(name)
    if kind.is_plain:
        with cluster.plain_server() as server:
            server.query(f"create database {name}")
            address = replace(server, database=name)
            yield Setting(kind, address, [address], folder)
        return
    database = cluster.create_database(name)
    if kind.is_routed:
        route_to_writer(database.nodes[0])
        cluster.catch_up()
    with in_front_of(database, kind, folder) as setting:
        yield setting
