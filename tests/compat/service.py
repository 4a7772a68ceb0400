"""Programs that run in the background."""

import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cluster import HERE, eventually


@dataclass(frozen=True)
class Service:
    process: "subprocess.Popen[bytes]"
    log: Path

    def assert_running(self) -> None:
        assert self.process.poll() is None, f"{self.process.args!r} has ended"

    def wait_for(self, port: int) -> None:
        def listens() -> bool:
            self.assert_running()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        eventually(listens, f"{self.process.args!r} listens")


@contextmanager
def service(
    log: Path, *command: str | Path, owner: Path | None = None, environment: dict[str, str] | None = None
) -> Iterator[Service]:
    """With `owner`, it runs as the owner of that folder. A failure meanwhile is reported with the end of its log."""
    user, variables = owner.stat().st_uid if owner else None, os.environ | (environment or {})
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, env=variables, cwd=owner or HERE, user=user)
    try:
        yield Service(process, log)
    except Exception as error:
        if written := log.read_text(errors="replace"):
            error.add_note(f"--- the end of {log.name}:\n{written[-1500:]}")
        raise
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
