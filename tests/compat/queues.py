"""Job queues. Their workers poll once an hour, so only NOTIFY wakes them, and note in a file each job that they start."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import ModuleType

from cluster import eventually
from jobs import with_pgqueuer, with_procrastinate
from jobs.worker import CONFLICT, ENDED, sqlstate
from service import service
from setting import Counts, Setting

WORKERS = ("ann", "bob", "eve")
BURST = 15
BUSY = """
    select from pg_stat_activity where datname = current_database() and application_name = 'worker'
    and (state <> 'idle' or state_change > now() - interval '0.3 s')"""


def check(setting: Setting, program: ModuleType) -> Counts:
    url, journal = setting.address.url, setting.folder / "journal"
    journal.touch()
    enqueued: list[str] = []
    refusals: list[Exception] = []

    def enqueue(queue: str, *names: str) -> None:
        waiting = list(names)
        while waiting:
            try:
                program.enqueue(url, queue, waiting)
            except Exception as error:
                if sqlstate(error) != CONFLICT:
                    raise
                refusals.append(error)
        enqueued.extend(names)

    def errors() -> list[str]:
        lines = [line for worker in workers for line in worker.log.read_text().splitlines()]
        assert all(line.startswith(CONFLICT) for line in lines), "a worker has had another error than a conflict"
        setting.allow_conflicts(len(lines) + len(refusals))
        return lines

    def unfinished() -> int:
        return int(setting.servers[0].query(program.UNFINISHED)[0][0])

    def is_done() -> bool:
        for worker in workers:
            worker.assert_running()
        # After a conflict, procrastinate does not try again to mark a job as done. It does report that.
        unrecorded = sum("Task exception was never retrieved" in line for line in errors())
        return (
            set(journal.read_text().split()) == set(enqueued)
            and unfinished() <= unrecorded
            # A worker that is still busy would find the next job without being woken.
            and not any(server.query(f"select exists ({BUSY})") == [(True,)] for server in setting.servers)
        )

    program.install(url)
    for name in WORKERS:
        enqueue(name, f"{name}-first")
    with ExitStack() as stack:
        command = (sys.executable, "-m", program.__name__, f"{url}?application_name=worker", journal, "shared")
        workers = [stack.enter_context(service(setting.folder / f"{name}.log", *command, name)) for name in WORKERS]
        eventually(is_done, "every worker has run its first job")

        # Each job comes by a new connection, so behind a balancer each worker is woken from each node.
        for name in WORKERS:
            for number in range(3):
                enqueue(name, f"{name}-{number}")
                eventually(is_done, f"{name} has been woken for job {number}")

        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda each: enqueue("shared", *(f"{each}.{n}" for n in range(BURST))), range(3)))
        eventually(is_done, "all shared jobs have run")

        twice = len(journal.read_text().split()) - len(enqueued)
        assert twice == 0, f"{twice} jobs were started twice"
        return {
            "jobs": len(enqueued),
            "wake-ups": 3 * len(WORKERS),
            "started twice": twice,
            "40001 in enqueuing": len(refusals),
            "40001 in workers": len(errors()),
            "workers ended by it": sum(ENDED in line for line in errors()),
            "jobs run but not marked done": unfinished(),
        }


def check_procrastinate(setting: Setting) -> Counts:
    return check(setting, with_procrastinate)


def check_pgqueuer(setting: Setting) -> Counts:
    return check(setting, with_pgqueuer)
