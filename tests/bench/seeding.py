"""How long a new node takes to fill: by a full copy, and from a physical copy of a member."""

import shutil
import subprocess
import time
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

from processes import SERVER_USER, eventually, run, running
from report import table
from systems import Lab, ask, url_of

# Three ports that are 1000 apart, for each of two nodes.
FIRST_PORT = 14901
SCALE_PER_GB = 67


class Node:
    def __init__(self, lab: Lab, folder: Path, port: int) -> None:
        self.lab, self.folder, self.port = lab, folder, port
        self.pgdata, self.config = folder / "data", folder / "pgchorus.toml"
        folder.mkdir()
        if SERVER_USER is not None:
            shutil.chown(folder, SERVER_USER)

    def set_up(self, server_port: int, *words: str) -> None:
        place = "--host=127.0.0.1", f"--name={self.folder.name}", f"--port={self.port}"
        run(self.lab.binary, *words, *place, "--config", self.config, "--postgres", url_of(server_port))

    def serve(self, stack: ExitStack) -> None:
        stack.enter_context(running(self.folder / "log", self.lab.binary, "run", "--config", self.config))
        eventually(lambda: ask(url_of(self.port), "select 1"), "the node serves")


def seconds_to_fill(founder: Node, founders_port: int, is_physical: bool) -> float:
    lab, started = founder.lab, time.monotonic()
    node = Node(lab, founder.folder.with_name("second"), FIRST_PORT + 1)
    shutil.copy(founder.folder / "pgchorus.secret", node.folder)
    with ExitStack() as stack:
        if is_physical:
            run(
                lab.bindir / "pg_basebackup", "-d", url_of(founders_port), "-cfast", "-D", node.pgdata, user=SERVER_USER
            )
        port, _ = (lab.start_server if is_physical else lab.new_server)(node.pgdata, stack)
        node.set_up(port, "join", f"127.0.0.1:{FIRST_PORT + 1000}", *["--from-backup"] * is_physical)
        node.serve(stack)
        seconds = time.monotonic() - started
        last = "select max(aid) from pgbench_accounts"
        assert ask(url_of(node.port), last) == ask(url_of(founder.port), last)
        remove = lab.binary, "remove", "second", "--config", founder.config
        eventually(
            lambda: subprocess.run(remove, check=False, capture_output=True).returncode == 0, "the node is removed"
        )
    shutil.rmtree(node.folder)
    return seconds


def seeding(lab: Lab, options: Namespace) -> None:
    rows = []
    for gigabytes in options.gigabytes:
        with lab.scratch() as (folder, stack):
            founder = Node(lab, folder / "first", FIRST_PORT)
            port, _ = lab.new_server(founder.pgdata, stack)
            run(lab.bindir / "pgbench", "-i", "-IdtGp", f"-s{gigabytes * SCALE_PER_GB}", url_of(port))
            founder.set_up(port, "init")
            founder.serve(stack)
            size = ask(url_of(port), "select pg_database_size('postgres')") / 1e9
            times = [seconds_to_fill(founder, port, is_physical) for is_physical in (False, True)]
            rows.append([f"{size:.1f} GB", *(f"{seconds:.0f} s" for seconds in times)])
    table("Filling a new node", ["Database", "Full copy", "From pg_basebackup"], rows)
