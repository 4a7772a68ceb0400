"""Containers that stand in for fresh Debian machines, with systemd and with nothing of pgchorus but its package."""

import os
import re
import secrets
import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from testbed import HERE, ROOT, run
from waiting import Failure, wait_until

NAME = "pgchorus-servers"
SUBNET = "172.29.65"
FOUNDERS = ["db1", "db2", "db3"]
SPARE = "db4"
# It mounts control groups, and a view of the files for each service.
FOR_SYSTEMD = "--cap-add=SYS_ADMIN", "--cgroupns=private", "--tmpfs=/run", "--tmpfs=/run/lock"


class Servers:
    def __init__(self, shared: Path) -> None:
        self.shared = shared
        self.addresses = {name: f"{SUBNET}.{11 + place}" for place, name in enumerate([*FOUNDERS, SPARE])}
        self.password = secrets.token_hex(16)
        self.commands = 0

    def shell(self, name: str, script: str, user: str = "root") -> str:
        command = "docker", "exec", f"--user={user}", "--workdir=/tmp", f"{NAME}-{name}", "sh", "-ec", script
        return run(*command, limit_seconds=300)

    def type(self, name: str, command: str) -> str:
        """One command of the manual's."""
        self.commands += 1
        print(f"{name}# {re.sub('^echo [^ ]+ . ', '', command)}")
        return self.shell(name, command)

    def pgchorus(self, name: str, words: str) -> str:
        return self.type(name, f"sudo -u postgres pgchorus {words}")

    def sql(self, name: str, sql: str) -> str:
        """Past the proxy."""
        return self.shell(name, f"psql -XAtc {shlex.quote(sql)}", "postgres").strip()

    def await_success(self, name: str, script: str) -> None:
        def succeeds() -> bool:
            with suppress(Failure):
                return self.shell(name, script, "postgres") is not None
            return False

        wait_until(f"`{script}` succeeds on {name}", succeeds, 120)

    def await_serving(self, name: str) -> None:
        self.await_success(name, "pgchorus status && ! pgchorus status | grep learner")

    def address(self, name: str) -> str:
        return (
            f"host={name} hostaddr={self.addresses[name]} port=6401 user=app dbname=app password={self.password} "
            f"sslmode=verify-full sslrootcert={self.shared}/pgchorus-ca.crt"
        )

    def move(self, name: str, address: str) -> None:
        run("docker", "network", "disconnect", NAME, f"{NAME}-{name}")
        run("docker", "network", "connect", f"--ip={address}", NAME, f"{NAME}-{name}")
        self.addresses[name] = address

    def destroy(self) -> None:
        run("docker", "rm", "--force", *(f"{NAME}-{name}" for name in self.addresses))
        run("docker", "network", "rm", "--force", NAME)


@contextmanager
def rented(binary: Path, mounts: list[Path]) -> Iterator[Servers]:
    """The folder /shared is common to all, and holds the package."""
    has_base = run("docker", "images", "--quiet", "pgchorus-base")
    image = os.environ.get("DEBIAN_IMAGE", "pgchorus-base" if has_base else "debian:bookworm-slim")
    with tempfile.TemporaryDirectory() as folder:
        options = f"--file={HERE}/server.Dockerfile", f"--build-arg=DEBIAN_IMAGE={image}", f"--tag={NAME}"
        run("docker", "build", *options, folder, limit_seconds=None)
        run("cp", run(ROOT / "scripts/package", binary).splitlines()[-1], folder)
        os.chmod(folder, 0o777)
        servers = Servers(Path(folder))
        servers.destroy()
        try:
            run("docker", "network", "create", "--internal", f"--subnet={SUBNET}.0/24", NAME)
            volumes = [f"--volume={folder}:/shared", *(f"--volume={each}:{each}:ro" for each in mounts)]
            for name, address in servers.addresses.items():
                place = f"--name={NAME}-{name}", f"--hostname={name}", f"--network={NAME}", f"--ip={address}"
                run("docker", "run", "--detach", *FOR_SYSTEMD, *place, *volumes, NAME)
            for name in servers.addresses:
                servers.await_success(name, "pg_isready")
            yield servers
        except Failure:
            for name in servers.addresses:
                with suppress(Failure):
                    print(servers.shell(name, "journalctl --unit pgchorus --lines 15"))
            raise
        finally:
            with suppress(Failure):
                servers.shell(SPARE, "rm -rf /shared/*")
            servers.destroy()
