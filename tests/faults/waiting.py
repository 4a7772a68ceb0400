"""Waiting for a condition, and giving up."""

import time
from collections.abc import Callable

POLL_SECONDS = 0.02


class Failure(Exception):
    """The run cannot go on."""


def wait_until(what: str, condition: Callable[[], object], limit_seconds: float = 60) -> None:
    deadline = time.monotonic() + limit_seconds
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"waited {limit_seconds:g} s in vain until {what}")
        time.sleep(POLL_SECONDS)
