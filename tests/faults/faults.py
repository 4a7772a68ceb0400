"""The faults. Each lasts for the body of a `with`, and is given a victim and one other founder."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from enum import Enum, auto

from scene import Scene
from testbed import FOUNDERS, NODES, SPARE, Testbed, host
from waiting import Failure

Injector = Callable[[Scene[Testbed], str, str], AbstractContextManager[None]]

# Lets the supervisor in docker/image/run-node notice nothing until it is woken.
HOLD = "kill -STOP $supervisor"
AWAIT_END = "while ps -o stat= -p $process | grep -qv Z; do sleep 0.02; done"
# A stopped postmaster starts no child that the signal would miss.
WHOLE_FAMILY = "kill -STOP $process; kill -{} $process $(pgrep -P $process)"


class Reach(Enum):
    # It needs nothing from the cluster, so it can strike during another fault.
    NODE = auto()
    # It needs a healthy cluster to begin, or it destroys a copy of the data.
    DATA = auto()
    CLUSTER = auto()


@dataclass(frozen=True)
class Fault:
    name: str
    reach: Reach
    inject: Injector
    weight: int = 2
    needs_small_disks: bool = False


@contextmanager
def signalled(scene: Scene[Testbed], node: str, process: str, script: str) -> Iterator[None]:
    """Runs the script against `proxy` or `postgres`, and afterwards wakes whatever it stopped."""
    find = (
        f"until read supervisor process </run/pgchorus/{process}.pids && kill -0 $process; do sleep 0.02; done 2>&-; "
        "echo $supervisor $process"
    )
    # A process may end by itself at any moment.
    supervisor, pid = scene.testbed.shell(node, f"{find}; {{ {script}; }} 2>&- || true").split()
    yield
    scene.testbed.shell(node, f"kill -CONT $(pgrep -P {pid}) {pid} || true; kill -CONT {supervisor}")


def signal(process: str, script: str) -> Injector:
    return lambda scene, victim, _: signalled(scene, victim, process, script)


def container(strike: str, heal: str, everyone: bool = False) -> Injector:
    @contextmanager
    def inject(scene: Scene[Testbed], victim: str, _: str) -> Iterator[None]:
        victims = FOUNDERS if everyone else [victim]
        scene.testbed.docker(strike, *victims)
        yield
        scene.testbed.docker(heal, *victims)

    return inject


@contextmanager
def stop_container(scene: Scene[Testbed], victim: str, _: str) -> Iterator[None]:
    scene.testbed.shell(victim, "until [ -s /run/pgchorus/proxy.pids ]; do sleep 0.02; done")
    scene.testbed.docker("stop", victim)
    if (status := scene.testbed.docker("inspect --format={{.State.ExitCode}}", victim).strip()) != "0":
        raise Failure(f"{victim} did not stop cleanly: status {status}")
    yield
    scene.testbed.docker("start", victim)


def partition(incoming: str | None, outgoing: str | None, one_link: bool = False) -> Injector:
    """Drops the packets between the victim and its peers that match. Clients still reach every node."""

    @contextmanager
    def inject(scene: Scene[Testbed], victim: str, other: str) -> Iterator[None]:
        peers = ", ".join(host(node) for node in ([other] if one_link else NODES) if node != victim)
        commands = ["add table ip fault"]
        for hook, field, match in ("input", "saddr", incoming), ("output", "daddr", outgoing):
            if match is not None:
                commands.append(f"add chain ip fault {hook} {{ type filter hook {hook} priority 0; }}")
                commands.append(f"add rule ip fault {hook} ip {field} {{ {peers} }} {match} drop")
        scene.testbed.shell(victim, f"nft '{'; '.join(commands)}'")
        yield
        scene.testbed.shell(victim, "nft delete table ip fault")

    return inject


def wipe(*disks: str) -> Injector:
    @contextmanager
    def inject(scene: Scene[Testbed], victim: str, _: str) -> Iterator[None]:
        scene.testbed.docker("kill", victim)
        scene.testbed.wipe(victim, *disks)
        yield
        scene.testbed.docker("start", victim)

    return inject


def write_filler(scene: Scene[Testbed], node: str, megabytes: int) -> None:
    rows = "insert into filler select repeat('x', 1024) from generate_series(1, 1024)"
    for _ in range(megabytes):
        scene.sql(node, "write filler", lambda connection: connection.execute(rows))
    scene.sql(node, "discard filler", lambda connection: connection.execute("truncate filler"))


def fill(disk: str) -> Injector:
    @contextmanager
    def inject(scene: Scene[Testbed], victim: str, other: str) -> Iterator[None]:
        folder = f"/disks/{victim}/{disk}"
        # The second command takes what was freed during the first.
        scene.testbed.shell(
            "disks",
            f"cd {folder}; fallocate -l $(($(df --output=avail . | tail -1) - 20000))K ballast; "
            "cat /dev/zero >>ballast || true",
        )
        # The workload alone would take a while to need another block.
        write_filler(scene, other, megabytes=1)
        yield
        scene.testbed.shell("disks", f"rm {folder}/ballast")

    return inject


@contextmanager
def outrun(scene: Scene[Testbed], victim: str, other: str) -> Iterator[None]:
    """Writes more than compose.yaml's max_log while the victim is down."""
    with signalled(scene, victim, "proxy", f"{HOLD}; kill -KILL $process"):
        write_filler(scene, other, megabytes=48)
        yield


@contextmanager
def remove_and_join(scene: Scene[Testbed], victim: str, other: str) -> Iterator[None]:
    scene.operate(other, "remove", victim)
    yield
    with signalled(scene, victim, "proxy", f"{HOLD}; kill -KILL $process; {AWAIT_END}"):
        scene.operate(victim, "join", "--force")


@contextmanager
def fourth_node(scene: Scene[Testbed], victim: str, _: str) -> Iterator[None]:
    scene.testbed.docker("start", SPARE)
    scene.workload.start(SPARE, scene.testbed.address(SPARE))
    scene.await_commits([SPARE])
    yield
    scene.await_commits([*FOUNDERS, SPARE])
    scene.testbed.pgchorus(SPARE, "verify")
    scene.operate(victim, "remove", SPARE)
    scene.testbed.docker("kill", SPARE)
    scene.workload.stop(SPARE)
    scene.testbed.wipe(SPARE, "state", "postgres")


@contextmanager
def rebuild(scene: Scene[Testbed], victim: str, _: str) -> Iterator[None]:
    scene.operate(victim, "rebuild")
    yield


FAULTS = [
    Fault("kill-proxy", Reach.NODE, signal("proxy", f"{HOLD}; kill -KILL $process"), weight=4),
    Fault("kill-postgres", Reach.NODE, signal("postgres", f"{HOLD}; {WHOLE_FAMILY.format('KILL')}"), weight=4),
    Fault("kill-backend", Reach.NODE, signal("postgres", "kill -KILL $(pgrep -n -P $process)")),
    Fault("kill-container", Reach.NODE, container("kill", "start")),
    Fault("kill-all", Reach.CLUSTER, container("kill", "start", everyone=True)),
    Fault("stop-proxy", Reach.NODE, signal("proxy", f"{HOLD}; kill -TERM $process; {AWAIT_END}")),
    Fault("stop-container", Reach.NODE, stop_container, weight=1),
    Fault("pause-proxy", Reach.NODE, signal("proxy", "kill -STOP $process")),
    Fault("pause-postgres", Reach.NODE, signal("postgres", WHOLE_FAMILY.format("STOP"))),
    Fault("pause-container", Reach.NODE, container("pause", "unpause")),
    Fault("isolate", Reach.NODE, partition("", ""), weight=4),
    Fault("drop-incoming", Reach.NODE, partition("", None)),
    Fault("drop-outgoing", Reach.NODE, partition(None, "")),
    # TCP needs both directions, so it takes a cut by port to leave a node talking but not listening, or the reverse.
    Fault("cut-callers", Reach.NODE, partition("tcp dport 7401", None)),
    Fault("cut-calls", Reach.NODE, partition(None, "tcp dport 7401")),
    Fault("cut-one-link", Reach.NODE, partition("", "", one_link=True)),
    Fault("fill-state", Reach.DATA, fill("state"), needs_small_disks=True),
    Fault("fill-postgres", Reach.DATA, fill("postgres"), needs_small_disks=True),
    Fault("wipe-state", Reach.DATA, wipe("state")),
    Fault("wipe-node", Reach.DATA, wipe("state", "postgres")),
    Fault("outrun-log", Reach.DATA, outrun),
    Fault("remove-and-join", Reach.DATA, remove_and_join),
    Fault("fourth-node", Reach.DATA, fourth_node),
    Fault("rebuild", Reach.DATA, rebuild),
]
