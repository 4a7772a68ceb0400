"""A client for JSON over HTTP."""

import json
from contextlib import closing
from dataclasses import dataclass
from http.client import HTTPConnection
from typing import Any

from cluster import PATIENCE_SECONDS


@dataclass(frozen=True)
class Reply:
    status: int
    text: str

    @property
    def value(self) -> Any:
        assert self.status < 300, self
        return json.loads(self.text)


@dataclass(frozen=True)
class Api:
    port: int
    prefix: str
    token: str = ""

    def ask(self, method: str, path: str, body: object = None) -> Reply:
        headers = {"Content-Type": "application/json"}
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)) as connection:
            connection.request(method, self.prefix + path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return Reply(response.status, response.read().decode())
