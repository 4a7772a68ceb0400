"""Run as a program, this is a worker that serves the queues which it is given."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import timedelta
from typing import TextIO

import asyncpg
from pgqueuer.db import AsyncpgDriver
from pgqueuer.models import Job
from pgqueuer.qm import QueueManager
from pgqueuer.queries import Queries

from jobs.worker import supervise

UNFINISHED = "select (select count(*) from pgqueuer) + count(*) from pgqueuer_log where status = 'exception'"


@asynccontextmanager
async def connect(url: str) -> AsyncIterator[Queries]:
    connection = await asyncpg.connect(url)
    try:
        yield Queries(AsyncpgDriver(connection))
    finally:
        await connection.close()


def install(url: str) -> None:
    async def act() -> None:
        async with connect(url) as queries:
            await queries.install()

    asyncio.run(act())


def enqueue(url: str, queue: str, names: list[str]) -> None:
    """Takes each name off the list once its job is in."""

    async def act() -> None:
        async with connect(url) as queries:
            while names:
                await queries.enqueue(queue, names[0].encode())
                del names[0]

    asyncio.run(act())


async def work(url: str, journal: TextIO, queues: list[str]) -> None:
    async def note(job: Job) -> None:
        print((job.payload or b"").decode(), file=journal, flush=True)

    async with connect(url) as queries:
        manager = QueueManager(queries)
        for queue in queues:
            manager.entrypoint(queue)(note)
        await manager.run(dequeue_timeout=timedelta(hours=1), batch_size=2)


if __name__ == "__main__":
    supervise(work)
