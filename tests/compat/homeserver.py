"""Synapse makes its schema. Then users register, log in and talk in one room, and find it all again after a restart."""

import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from cluster import Address, Cluster, eventually, free_ports, run
from network import HOSTS, configure
from service import service
from setting import Counts, Setting
from web import Api

USERS, MESSAGES, PASSWORD = ("ann", "bob", "eve"), 8, "only-for-tests"
UNLIMITED = {"per_second": 1000, "burst_count": 1000}
WHOLE_TIMELINE = quote(json.dumps({"room": {"timeline": {"limit": 100}}}))
NOTHING_OUTSIDE = {
    "federation_domain_whitelist": [],
    "send_federation": False,
    "trusted_key_servers": [],
    "report_stats": False,
    "url_preview_enabled": False,
    "enable_media_repo": False,
    "push": {"enabled": False},
}


@contextmanager
def synapse(address: Address, folder: Path) -> Iterator[Api]:
    port, config = free_ports(1), folder / "homeserver.yaml"
    login = {"host": "127.0.0.1", "port": address.port, "user": "postgres", "dbname": address.database}
    options = {
        "server_name": "localhost",
        "listeners": [
            {"type": "http", "bind_addresses": ["127.0.0.1"], "port": port, "resources": [{"names": ["client"]}]}
        ],
        "database": {"name": "psycopg2", "allow_unsafe_locale": True, "args": login | {"cp_min": 6, "cp_max": 6}},
        "signing_key_path": str(folder / "signing.key"),
        "media_store_path": str(folder / "media"),
        "macaroon_secret_key": PASSWORD,
        "enable_registration": True,
        "enable_registration_without_verification": True,
        "background_updates": {"sleep_enabled": False},
        "bcrypt_rounds": 4,
        "rc_message": UNLIMITED,
        "rc_registration": UNLIMITED,
        "rc_login": {"address": UNLIMITED, "account": UNLIMITED},
    }
    config.write_text(json.dumps(options | NOTHING_OUTSIDE))
    command = (sys.executable, "-m", "synapse.app.homeserver", "--config-path", config)
    if not (folder / "signing.key").exists():
        run(*command, "--generate-keys")
    with service(folder / "synapse.log", *command) as server:
        server.wait_for(port)
        yield Api(port, "/_matrix/client/v3")


def await_schema(address: Address) -> None:
    """Synapse makes a part of it in the background."""
    eventually(lambda: not address.query("select 1 from background_updates"), "the schema is complete")


def check_adoption(others: Cluster) -> None:
    """`pgchorus init` takes a schema that Synapse has made, in which two unlogged tables refer to each other."""
    folder = others.new_folder("adopted")
    with others.plain_server() as server:
        with synapse(server, folder):
            await_schema(server)
        constraints = "select oid, pg_get_constraintdef(oid) from pg_constraint where contype = 'f' order by oid"
        before = server.query(constraints)
        run(others.binary, "init", "--config", configure(folder, [server] * len(HOSTS), free_ports(2))[0])
        assert server.query(constraints) == before
        assert not server.query("select 1 from pg_class where relpersistence = 'u' and pg_table_is_visible(oid)")


def sign_up(api: Api, name: str) -> Api:
    account = {"username": name, "password": PASSWORD, "auth": {"type": "m.login.dummy"}}
    assert api.ask("POST", "/register", account).value["user_id"] == f"@{name}:localhost"
    login = {"type": "m.login.password", "identifier": {"type": "m.id.user", "user": name}, "password": PASSWORD}
    user = replace(api, token=api.ask("POST", "/login", login).value["access_token"])
    assert user.ask("GET", "/account/whoami").value["user_id"] == f"@{name}:localhost"
    return user


def talk(users: list[Api], room: str, topic: str) -> list[str]:
    """All at once. After each message, its sender's next sync must bring it, and nothing that came before."""

    def send(user: Api, name: str) -> list[str]:
        texts, heard = [f"{topic}-{name}-{number}" for number in range(MESSAGES)], list[str]()
        since = user.ask("GET", "/sync").value["next_batch"]
        for text in texts:
            message = {"msgtype": "m.text", "body": text}
            event = user.ask("PUT", f"/rooms/{room}/send/m.room.message/{text}", message).value["event_id"]
            while event not in heard:
                news = user.ask("GET", f"/sync?since={since}&timeout=60000&filter={WHOLE_TIMELINE}").value
                assert "rooms" in news or news["next_batch"] != since, f"{name} never heard {text}"
                since = news["next_batch"]
                timeline = news.get("rooms", {}).get("join", {}).get(room, {}).get("timeline", {})
                heard += [each["event_id"] for each in timeline.get("events", [])]
        assert len(heard) == len(set(heard)), f"{name} heard a message twice"
        return texts

    with ThreadPoolExecutor(len(users)) as pool:
        return [text for texts in pool.map(send, users, USERS) for text in texts]


def assert_history(users: list[Api], room: str, sent: list[str]) -> None:
    for user in users:
        events = user.ask("GET", f"/rooms/{room}/messages?dir=b&limit=1000").value["chunk"]
        history = [event["content"]["body"] for event in events if event["type"] == "m.room.message"]
        assert sorted(history) == sorted(sent), history


def check_synapse(setting: Setting) -> Counts:
    with synapse(setting.address, setting.folder) as api:
        await_schema(setting.address)
        users = [sign_up(api, name) for name in USERS]
        room = users[0].ask("POST", "/createRoom", {"preset": "public_chat"}).value["room_id"]
        for user in users[1:]:
            assert user.ask("POST", f"/join/{room}", {}).value["room_id"] == room
        sent = talk(users, room, "before")
        assert_history(users, room, sent)
    with synapse(setting.address, setting.folder) as api:
        users = [replace(user, port=api.port) for user in users]
        sent += talk(users, room, "after")
        assert_history(users, room, sent)
    setting.assert_sees("select count(*) from events where type = 'm.room.message'", len(sent))

    log = (setting.folder / "synapse.log").read_text().splitlines()
    errors = [line for line in log if " - ERROR - " in line or " - CRITICAL - " in line]
    assert not errors, errors
    return {"messages": len(sent), "40001 that it retried": sum("could not serialize" in line for line in log)}
