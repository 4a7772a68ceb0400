"""Run as a program, this is a worker that serves the queues which it is given."""

from typing import TextIO

from procrastinate import App, PsycopgConnector, SyncPsycopgConnector

from jobs.worker import supervise

UNFINISHED = "select count(*) from procrastinate_jobs where status <> 'succeeded'"


def connect(url: str) -> App:
    return App(connector=SyncPsycopgConnector(conninfo=url, min_size=1, max_size=1))


def install(url: str) -> None:
    with connect(url).open() as app:
        app.schema_manager.apply_schema()


def enqueue(url: str, queue: str, names: list[str]) -> None:
    """Takes each name off the list once its job is in."""
    with connect(url).open() as app:
        while names:
            app.configure_task("note", queue=queue).defer(name=names[0])
            del names[0]


async def work(url: str, journal: TextIO, queues: list[str]) -> None:
    app = App(connector=PsycopgConnector(conninfo=url, min_size=2, max_size=2))

    @app.task(name="note")
    def note(name: str) -> None:
        print(name, file=journal, flush=True)

    async with app.open_async():
        await app.run_worker_async(queues=queues, fetch_job_polling_interval=3600)


if __name__ == "__main__":
    supervise(work)
