"""What the workers of both queues share. They write one line for each error, and it begins with the SQLSTATE."""

import asyncio
import logging
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TextIO

CONFLICT, ENDED = "40001", "ended the worker"


def sqlstate(error: BaseException | None) -> str | None:
    return None if error is None else getattr(error, "sqlstate", None) or sqlstate(error.__cause__)


class OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        error = record.exc_info[1] if record.exc_info else None
        return f"{sqlstate(error)} {record.getMessage()!r} {error!r}"


def supervise(work: Callable[[str, TextIO, list[str]], Coroutine[Any, Any, None]]) -> None:
    """Starts a worker again when a conflict has ended it, as a service manager would."""
    url, journal, *queues = sys.argv[1:]
    handler = logging.StreamHandler()
    handler.setFormatter(OneLine())
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    with open(journal, "a") as file:
        while True:
            try:
                return asyncio.run(work(url, file, queues))
            except Exception as error:
                if sqlstate(error) != CONFLICT:
                    raise
                logging.getLogger(__name__).exception(ENDED)
