"""A cluster that `pgchorus init` makes of plain servers, laid out as on three machines: one port, three addresses."""

import json
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from cluster import Address, Cluster, eventually, free_ports, run
from service import Service, service

HOSTS = ("127.0.0.1", "127.0.0.2", "127.0.0.3")


def environment_of(host: str) -> dict[str, str]:
    """To a server's own connections, such as pg_cron's, localhost is then the address of its node."""
    return {"PGHOSTADDR": host}


@dataclass(frozen=True)
class Network:
    cluster: Cluster
    stack: ExitStack
    proxies: dict[int, Service] = field(default_factory=dict)

    def start(self, *numbers: int) -> None:
        for number in numbers:
            config = self.cluster.configs[number]
            proxy = service(config.with_suffix(".log"), self.cluster.binary, "run", "--config", config)
            self.proxies[number] = self.stack.enter_context(proxy)
        for number in numbers:
            eventually(partial(self.takes_writes, number), f"n{number} takes writes")

    def stop(self, number: int) -> None:
        process = self.proxies.pop(number).process
        process.terminate()
        process.wait()

    def restart_server(self, number: int) -> None:
        [(folder,)] = self.cluster.servers[number].query("show data_directory")
        pg_ctl = (self.cluster.bindir / "pg_ctl", "-D", folder, "-l", f"{folder}/log")
        self.stop(number)
        run(*pg_ctl, "restart", owner=Path(folder), environment=environment_of(HOSTS[number]))
        self.start(number)

    def takes_writes(self, number: int) -> bool:
        for proxy in self.proxies.values():
            proxy.assert_running()
        status = [self.cluster.binary, "status", "--config", str(self.cluster.configs[number])]
        return subprocess.run(status, check=False, capture_output=True).returncode == 0


def configure(folder: Path, servers: list[Address], port: int) -> list[Path]:
    """The nodes take `port` for their clients, and the next for each other."""
    peers = [f"{host}:{port + 1}" for host in HOSTS]
    configs = [folder / f"n{number}.toml" for number in range(len(HOSTS))]
    for number, (config, server) in enumerate(zip(configs, servers, strict=True)):
        options = {
            "name": f"n{number}",
            "listen": f"{HOSTS[number]}:{port}",
            "peer_listen": peers[number],
            "state_dir": f"n{number}-state",
            "postgres": server.url,
        } | {f"members.n{member}": peer for member, peer in enumerate(peers)}
        config.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items()))
    return configs


@contextmanager
def networked(tools: Cluster, *settings: str) -> Iterator[Network]:
    """It uses the programs and the folder of `tools`. Each server has the `settings`."""
    with ExitStack() as stack:
        servers = [
            stack.enter_context(tools.plain_server(*settings, environment=environment_of(host))) for host in HOSTS
        ]
        port = free_ports(2)
        configs = configure(tools.new_folder("network"), servers, port)
        run(tools.binary, "init", "--config", configs[0])
        nodes = [Address(port, host=host) for host in HOSTS]
        network = Network(replace(tools, nodes=nodes, servers=servers, configs=configs), stack)
        network.start(*range(len(HOSTS)))
        yield network
