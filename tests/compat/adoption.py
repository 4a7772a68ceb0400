"""A cluster that `pgchorus init` makes of a plain server, for an application whose schema has to be made on one."""

import json
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from cluster import Address, Cluster, eventually, free_ports, run
from service import service
from setting import Kind, Setting, in_front_of, route_to_writer

SIZE = 3


def configure(folder: Path, servers: list[Address], first_port: int) -> list[Path]:
    """The nodes take the first ports for their clients, and those after them for each other."""
    peers = [f"127.0.0.1:{first_port + SIZE + number}" for number in range(SIZE)]
    configs = [folder / f"n{number}.toml" for number in range(SIZE)]
    for number, (config, server) in enumerate(zip(configs, servers, strict=True)):
        options = {
            "name": f"n{number}",
            "listen": f"127.0.0.1:{first_port + number}",
            "peer_listen": peers[number],
            "state_dir": f"n{number}-state",
            "postgres": server.url,
        } | {f"members.n{member}": peer for member, peer in enumerate(peers)}
        config.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in options.items()))
    return configs


@contextmanager
def adopt(tools: Cluster, kind: Kind, name: str, install: Callable[[Address, Path], None]) -> Iterator[Setting]:
    """It uses the programs and the folder of `tools`, which need not be running."""
    folder = tools.new_folder(name)
    with ExitStack() as stack:
        plain = [stack.enter_context(tools.plain_server()) for _ in range(SIZE)]
        servers = [replace(server, database=name) for server in plain]
        plain[0].query(f"create database {name}")
        install(servers[0], folder)
        if kind.is_routed:
            # Set before `init`, this also leaves the sequences their increments.
            route_to_writer(servers[0])

        first_port = free_ports(2 * SIZE)
        configs = configure(folder, plain, first_port)
        run(tools.binary, "init", "--config", configs[0])
        proxies = [
            stack.enter_context(service(config.with_suffix(".log"), tools.binary, "run", "--config", config))
            for config in configs
        ]

        def takes_writes(config: Path) -> bool:
            for proxy in proxies:
                proxy.assert_running()
            status = subprocess.run([tools.binary, "status", "--config", config], check=False, capture_output=True)
            return status.returncode == 0

        for config in configs:
            eventually(partial(takes_writes, config), f"{config.stem} takes writes")
        nodes = [Address(first_port + number, name) for number in range(SIZE)]
        with in_front_of(replace(tools, nodes=nodes, servers=servers), kind, folder) as setting:
            yield setting
