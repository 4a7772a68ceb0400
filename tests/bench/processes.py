"""Starts and stops processes, and reads what they cost from Linux's /proc."""

import os
import pwd
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

PATIENCE_SECONDS = 600
PORTS = count(17000)
# PostgreSQL and PgBouncer refuse to run as root.
SERVER_USER = pwd.getpwnam("postgres").pw_uid if os.geteuid() == 0 else None


def eventually(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


def free_ports(wanted: int = 1) -> int:
    """The first of some consecutive ports, none of which is given out twice."""
    found = 0
    for port in PORTS:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
                found += 1
            except OSError:
                found = 0
        if found == wanted:
            break
    return port - wanted + 1


def run(*command: str | Path, user: int | None = None) -> str:
    done = subprocess.run(command, check=False, capture_output=True, text=True, cwd="/", user=user)
    assert done.returncode == 0, f"{command}:\n{done.stderr[-4000:]}"
    return done.stdout


@contextmanager
def running(log: Path, *command: str | Path, user: int | None = None) -> Iterator[subprocess.Popen[bytes]]:
    with log.open("ab") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, cwd="/", user=user)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()


def status_fields(pid: int) -> list[str]:
    """Those after the name, or none if the process has gone."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return []


def has_ended(pid: int) -> bool:
    return status_fields(pid)[:1] in ([], ["Z"])


def cpu_seconds(pid: int) -> float:
    """Of a process and its children, living or dead."""
    everyone = {int(path.name): status_fields(int(path.name)) for path in Path("/proc").glob("[0-9]*")}
    family = [fields for other, fields in everyone.items() if fields and pid in (other, int(fields[1]))]
    return sum(int(ticks) for fields in family for ticks in fields[11:15]) / os.sysconf("SC_CLK_TCK")


def memory_mib(pid: int, measure: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(f"{measure}:")) / 1024


def forget_peak_memory(pid: int) -> None:
    Path(f"/proc/{pid}/clear_refs").write_text("5")
