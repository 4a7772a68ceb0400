"""The containers of docker/compose.yaml, and the means to reach into them."""

import fcntl
import os
import secrets
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from waiting import Failure

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PROJECT = "pgchorus-faults"
FOUNDERS = ["n1", "n2", "n3"]
SPARE = "n4"
NODES = [*FOUNDERS, SPARE]
COMMAND_LIMIT_SECONDS = 90


def run(
    *command: str | Path, environment: dict[str, str] | None = None, limit_seconds: float | None = COMMAND_LIMIT_SECONDS
) -> str:
    text = " ".join(map(str, command))
    try:
        done = subprocess.run(
            command,
            env=os.environ | (environment or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=limit_seconds,
            check=False,
        )
    except subprocess.TimeoutExpired as error:
        raise Failure(f"`{text}` did not end in {limit_seconds} s") from error
    if done.returncode != 0:
        raise Failure(f"`{text}` ended with status {done.returncode}:\n{done.stdout.strip()}")
    return done.stdout


def host(node: str) -> str:
    """As in compose.yaml."""
    return f"172.29.64.{11 + NODES.index(node)}"


class Cluster(Protocol):
    """What a trial needs of the nodes, wherever they run."""

    protocol: str

    def address(self, node: str) -> str: ...

    def pgchorus(self, node: str, *arguments: str) -> str: ...

    def logs(self, since_epoch_seconds: float) -> dict[str, str]: ...


class Testbed:
    def __init__(self, small_disks: bool, protocol: str, communication: str | None) -> None:
        self.protocol = protocol
        self.settings = [f'protocol = "{protocol}"', f'communication = "{communication}"' if communication else ""]
        self.small_disks = small_disks
        self.password = secrets.token_hex(16)
        self.secret = secrets.token_hex(32)
        self.containers: dict[str, str] = {}

    def compose(self, *arguments: str) -> str:
        files = ["compose.yaml", "small-disks.yaml"] if self.small_disks else ["compose.yaml"]
        environment = {"COMPOSE_PROJECT_NAME": PROJECT, "PGCHORUS_PASSWORD": self.password}
        environment["PGCHORUS_SECRET"] = self.secret
        environment["PGCHORUS_SETTINGS"] = "\n".join(['max_log = "32MB"', *self.settings])
        options = [f"--file={HERE / file}" for file in files]
        return run(ROOT / "docker/compose", *options, *arguments, environment=environment)

    def create(self) -> None:
        self.destroy()
        self.compose("up", "--no-start", "disks", *NODES)
        listing = run(
            *("docker", "ps", "--all", f"--filter=label=com.docker.compose.project={PROJECT}"),
            '--format={{.Label "com.docker.compose.service"}} {{.Names}}',
        )
        self.containers = dict(line.split() for line in listing.splitlines())
        self.docker("start", "disks")
        self.shell("disks", "chown postgres: /disks/*/*")
        self.docker("start", *FOUNDERS)

    def destroy(self) -> None:
        self.compose("down", "--volumes", "--timeout=0")

    def address(self, node: str) -> str:
        return f"host={host(node)} port=6401 user=postgres password={self.password} sslmode=disable gssencmode=disable"

    def docker(self, command: str, *nodes: str) -> str:
        return run("docker", *command.split(), *(self.containers[node] for node in nodes))

    def shell(self, node: str, script: str) -> str:
        return run("docker", "exec", "--user=root", self.containers[node], "sh", "-ec", script)

    def pgchorus(self, node: str, *arguments: str) -> str:
        return run(
            "docker", "exec", self.containers[node], "pgchorus", *arguments, "--config=/etc/pgchorus/pgchorus.toml"
        )

    def wipe(self, node: str, *disks: str) -> None:
        self.shell("disks", " && ".join(f"find /disks/{node}/{disk} -mindepth 1 -delete" for disk in disks))

    def logs(self, since_epoch_seconds: float) -> dict[str, str]:
        return {node: self.docker(f"logs --timestamps --since={since_epoch_seconds:.3f}", node) for node in NODES}


@contextmanager
def reserved(binary: Path, testbed: Testbed) -> Iterator[Testbed]:
    """Builds the image, and removes the containers afterwards."""
    with open(Path(tempfile.gettempdir(), f"{PROJECT}.lock"), "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise Failure("another run is using the testbed") from error
        print("building the image")
        run(ROOT / "docker/build", "--binary", binary, "--testbed", limit_seconds=None)
        try:
            yield testbed
        finally:
            testbed.destroy()
