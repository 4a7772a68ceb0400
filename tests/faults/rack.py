"""Three machines on loopback, each a proxy and a PostgreSQL on a disk that can lose its power."""

import os
import secrets
import select
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from disk import MEMORY, Disk, build_shim
from proof import postgres_program
from testbed import FOUNDERS, run
from waiting import Failure

USER = "nobody" if os.geteuid() == 0 else None
# Small segments and frequent checkpoints, so that cuts meet both.
INITDB = ["--username=postgres", "--auth=trust", "--no-sync", "--locale=C", "--encoding=UTF8", "--wal-segsize=1"]
SETTINGS = ["fsync=on", "min_wal_size=2MB", "max_wal_size=4MB", "checkpoint_timeout=30s", "shared_buffers=2MB"]
# A server that is killed leaves nothing outside its folder.
SETTINGS += ["dynamic_shared_memory_type=mmap", "unix_socket_directories=", "listen_addresses=127.0.0.1"]
# The log is then being flushed most of the time. PostgreSQL does not wait for its flushes, and always has more to lose.
ENVIRONMENTS = {"proxy": {"POWER_LATENCY": "15000", "PGCHORUS_LOG": "warn,pgchorus=info"}, "postgres": {}}
LOG_FILES = ["state/log/chunks/*.wal", "state/log/*.votes", "state/log/multilog"]


def own(path: Path) -> Path:
    if USER:
        shutil.chown(path, USER)
    return path


class Machine:
    def __init__(self, folder: Path, disk: Disk, binary: Path, port: int) -> None:
        self.folder, self.disk = folder, disk
        self.port, self.peer_port, self.backend_port = range(port, port + 3)
        self.config, self.pgdata = folder / "pgchorus.toml", disk.root / "pgdata"
        settings = (f"--{setting}" for setting in [*SETTINGS, f"port={self.backend_port}"])
        self.commands: dict[str, list[str | Path]] = {
            "proxy": [binary, "run", "--config", self.config],
            "postgres": [postgres_program("postgres"), "-D", self.pgdata, *settings],
        }
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def configure(self, protocol: str, members: dict[str, "Machine"]) -> None:
        lines = [
            f'name = "{self.folder.name}"',
            f'listen = "127.0.0.1:{self.port}"',
            f'peer_listen = "127.0.0.1:{self.peer_port}"',
            f'state_dir = "{self.disk.root}/state"',
            'secret_file = "../secret"',
            f'postgres = "host=127.0.0.1 port={self.backend_port} user=postgres"',
            f'protocol = "{protocol}"',
            "[members]",
            *(f'{name} = "127.0.0.1:{member.peer_port}"' for name, member in members.items()),
        ]
        self.config.write_text("\n".join(lines))

    def log_files(self) -> list[Path]:
        """Oldest first."""
        return sorted(path for pattern in LOG_FILES for path in self.disk.root.glob(pattern))

    def boot(self) -> None:
        """Nothing restarts a process that ends, since that would be an operator's help."""
        # Its process id means nothing after a boot.
        (self.pgdata / "postmaster.pid").unlink(missing_ok=True)
        for name, command in self.commands.items():
            environment = ENVIRONMENTS[name] | os.environ | self.disk.environment
            with open(self.folder / f"{name}.log", "a") as log:
                self.processes[name] = subprocess.Popen(
                    command, env=environment, user=USER, cwd=self.folder, stdout=log, stderr=log
                )


def freeze(pids: Iterable[int]) -> list[int]:
    """Stops these processes and their descendants, and returns a pidfd for each."""
    handles, children = [], []
    for pid in pids:
        with suppress(ProcessLookupError):
            handles.append(os.pidfd_open(pid))
            signal.pidfd_send_signal(handles[-1], signal.SIGSTOP)
        for thread in Path(f"/proc/{pid}/task").glob("*"):
            with suppress(FileNotFoundError, ProcessLookupError):
                children += [int(child) for child in (thread / "children").read_text().split()]
    return handles + (freeze(children) if children else [])


class Rack:
    def __init__(self, folder: Path, binary: Path, shim: Path, protocol: str, port: int, ignored: str | None) -> None:
        self.binary, self.protocol = binary, protocol
        secret, model = folder / "secret", folder / "model"
        secret.touch(0o600)
        own(secret).write_text(secrets.token_hex(32))
        initdb = [postgres_program("initdb"), "-D", str(model), *INITDB]
        subprocess.run(initdb, user=USER, cwd=folder, stdout=subprocess.DEVNULL, check=True)

        self.machines: dict[str, Machine] = {}
        for place, node in enumerate(FOUNDERS):
            (folder / node).mkdir()
            disk = Disk(own(folder / node), shim, ignored)
            self.machines[node] = Machine(folder / node, disk, self.binary, port + 3 * place)
        for machine in self.machines.values():
            machine.configure(protocol, self.machines)
            run("cp", "-Rp", model, machine.pgdata)
            machine.disk.flush()

    def switch_off(self, nodes: Iterable[str]) -> None:
        """All stop before any dies, so none hears of another's end."""
        machines = [self.machines[node] for node in nodes]
        processes = [process for machine in machines for process in machine.processes.values()]
        running = [process for process in processes if process.poll() is None]
        for process in running:
            process.send_signal(signal.SIGSTOP)
        for process in running:
            # Until then it might start another child.
            os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        for handle in freeze(process.pid for process in running):
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(handle, signal.SIGKILL)
            select.select([handle], [], [])
            os.close(handle)
        for process in running:
            process.wait()
        for machine in machines:
            machine.processes.clear()

    def check_running(self) -> None:
        for node, machine in self.machines.items():
            for name, process in machine.processes.items():
                if process.poll() is not None:
                    last_words = (machine.folder / f"{name}.log").read_text(errors="replace").splitlines()[-1:]
                    raise Failure(f"{node}'s {name} ended with status {process.returncode}: {''.join(last_words)}")

    def shut_down(self) -> None:
        """PostgreSQL frees its shared memory on SIGQUIT."""
        for machine in self.machines.values():
            for name, process in machine.processes.items():
                process.send_signal(signal.SIGQUIT if name == "postgres" else signal.SIGKILL)
                process.send_signal(signal.SIGCONT)
                process.wait()

    def address(self, node: str) -> str:
        return f"host=127.0.0.1 port={self.machines[node].port} user=postgres sslmode=disable gssencmode=disable"

    def pgchorus(self, node: str, *arguments: str) -> str:
        return run(self.binary, *arguments, "--config", self.machines[node].config)

    def logs(self, since_epoch_seconds: float) -> dict[str, str]:
        """A rack serves one trial, so none is older."""
        files = (log for machine in self.machines.values() for log in machine.folder.glob("*.log"))
        return {f"{log.parent.name}-{log.stem}": log.read_text(errors="replace") for log in files}


@contextmanager
def assembled(binary: Path, protocol: str, port: int, ignored: str | None) -> Iterator[Rack]:
    if not MEMORY.is_dir():
        raise Failure(f"power cuts need Linux, with {MEMORY}")
    # A program cannot be run from MEMORY everywhere.
    with (
        tempfile.TemporaryDirectory(prefix="pgchorus-power-") as programs,
        tempfile.TemporaryDirectory(prefix="pgchorus-power-", dir=MEMORY) as folder,
    ):
        # The copy can be reached by USER, and stays the same if the checkout is built again.
        copy, shim = Path(shutil.copy(binary, own(Path(programs)))), build_shim(Path(programs))
        rack = Rack(own(Path(folder)), copy, shim, protocol, port, ignored)
        try:
            yield rack
        finally:
            rack.shut_down()
