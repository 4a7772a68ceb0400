"""Runs pgbench, and measures from its log of every transaction."""

import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from processes import cpu_seconds, run
from systems import Lab, System


@dataclass(frozen=True)
class Workload:
    name: str
    clients: int
    flags: tuple[str, ...] = ()
    script: str = ""
    is_spread: bool = False
    """The clients are shared among all the nodes that take writes."""
    tries: int = 100


@dataclass(frozen=True)
class Result:
    per_second: float
    median_ms: float
    p99_ms: float
    failed_share: float
    cpu_ms: dict[str, float]
    """For each transaction, by process."""


def load(lab: Lab, system: System, scale: int) -> float:
    """Returns the seconds until every replica has the tables."""
    started = time.monotonic()
    run(lab.bindir / "pgbench", "-iq", f"-s{scale}", system.urls[0])
    system.catch_up()
    return time.monotonic() - started


def measure(lab: Lab, system: System, workload: Workload, seconds: int) -> Result:
    """The time that replicas then need to catch up counts against the throughput."""
    urls = system.urls if workload.is_spread else system.urls[:1]
    cpu_before = {name: cpu_seconds(pid) for name, pid in system.processes.items()}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(len(urls)) as pool:
        command = [str(lab.bindir / "pgbench"), "-n", "-Mprepared", f"-T{seconds}", f"--max-tries={workload.tries}"]
        command += [f"-c{workload.clients // len(urls)}", f"-j{2 if len(urls) == 1 else 1}", *workload.flags]
        command += ["--log", f"--log-prefix={folder}/log"]
        if workload.script:
            Path(folder, "script").write_text(workload.script)
            command.append(f"-f{folder}/script")
        list(pool.map(lambda url: run(*command, url), urls))
        ended = time.monotonic()
        system.catch_up()
        backlog_seconds = time.monotonic() - ended
        outcomes = [line.split()[2] for log in Path(folder).glob("log*") for line in log.read_text().splitlines()]

    took_ms = [int(outcome) / 1000 for outcome in outcomes if outcome.isdigit()]
    cpu = {name: (cpu_seconds(pid) - cpu_before[name]) * 1000 / len(took_ms) for name, pid in system.processes.items()}
    percentiles = statistics.quantiles(took_ms, n=100, method="inclusive")
    failed_share = 1 - len(took_ms) / len(outcomes)
    return Result(len(took_ms) / (seconds + backlog_seconds), percentiles[49], percentiles[98], failed_share, cpu)
