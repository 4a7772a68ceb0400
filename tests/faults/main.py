"""Tests a cluster under faults. docs/testbed.md describes the modes."""

import argparse
import os
import secrets
import signal
import subprocess
import sys
import unittest
from pathlib import Path

from campaign import Campaign
from faults import FAULTS
from offline import offline
from power import KINDS, draw, power
from proof import prove
from rack import assembled
from recipes import change, install
from servers import rented
from soak import soak
from testbed import HERE, ROOT, Testbed, reserved
from trial import ORDERS
from waiting import Failure


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__)
    modes = parser.add_subparsers(dest="mode")
    run = modes.add_parser("run", help="inject faults into the Docker testbed (the default)")
    proof = modes.add_parser("prove", help="test the checker, on small histories and on a plain PostgreSQL")
    soak = modes.add_parser("soak", help="watch a demo cluster's memory and disk under steady updates")
    story = modes.add_parser("offline", help="cut a site of the testbed off under elect, and let it return")
    cuts = modes.add_parser("power", help="cut the power of nodes on loopback, so that they lose unflushed writes")
    fresh = modes.add_parser("install", help="install the package in fresh containers, and restore a backup there")
    changes = modes.add_parser("change", help="change the secret, an address and PostgreSQL 15 to 18, under load")
    for mode in run, proof, story, cuts:
        mode.add_argument("--seed", type=positive, default=1 + secrets.randbelow(10**6), help="default: random")
    for mode in run, soak, story, cuts, fresh, changes:
        mode.add_argument("--binary", type=Path, help="the pgchorus to test (default: make a debug build)")
    for mode in run, story:
        mode.add_argument("--seeds", type=positive, default=1, help="how many consecutive seeds (default: 1)")
    for mode, rate in (run, 120), (soak, 300), (cuts, 30):
        mode.add_argument("--rate", type=positive, default=rate, help=f"transactions a second (default: {rate})")
        protocols = [name for name in ORDERS if name != "elect" or mode is cuts]
        mode.add_argument("--protocol", choices=protocols, default="certify", help="default: certify")
    run.add_argument("--communication", choices=["broadcast", "chain"], help="for vote (default: broadcast)")
    run.add_argument("--faults", type=positive, default=10, help="how many for each seed (default: 10)")
    names = [fault.name for fault in FAULTS]
    run.add_argument("--only", nargs="+", choices=names, default=names, metavar="FAULT", help=", ".join(names))
    run.add_argument("--hold", type=positive, metavar="SECONDS", help="how long each fault lasts (default: random)")
    run.add_argument("--local-reads", action="store_true", help="judge local reads as fresh ones; it must fail")
    run.add_argument("--real-disks", action="store_true", help="keep the data on disk, and never fill it")
    for mode in run, cuts:
        mode.add_argument("--verbose", action="store_true", help="print each event")
    cuts.add_argument("--cuts", type=positive, default=50, help="how many (default: 50)")
    cuts.add_argument("--only", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    cuts.add_argument("--ignore-flushes", metavar="PATTERN", help="of these files, as in 'state/log/*'; it must fail")
    cuts.add_argument("--port", type=positive, default=6461, help="the first of nine (default: 6461)")
    soak.add_argument("--minutes", type=positive, default=20, help="default: 20")
    soak.add_argument("--port", type=positive, default=6451, help="the first node's port (default: 6451)")
    named = arguments and arguments[0] in (*modes.choices, "-h", "--help")
    return parser.parse_args(arguments if named else ["run", *arguments])


def binary(given: Path | None) -> Path:
    if given is None and subprocess.run(["cargo", "build", "--locked"], cwd=ROOT, check=False).returncode != 0:
        raise Failure("the build failed")
    path = given or ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/pgchorus"
    if not path.is_file():
        raise Failure(f"{path} is not a file")
    return path.resolve()


def passes(options: argparse.Namespace) -> bool:
    if options.mode == "prove":
        print(f"seed {options.seed}")
        tests = unittest.TextTestRunner().run(unittest.defaultTestLoader.discover(str(HERE)))
        return prove(options.seed) and tests.wasSuccessful()
    if options.mode == "soak":
        return soak(binary(options.binary), options.protocol, options.minutes, options.rate, options.port)
    if options.mode == "power":
        with assembled(binary(options.binary), options.protocol, options.port, options.ignore_flushes) as rack:
            outages = draw(options.seed, options.only, options.cuts)
            return power(rack, options.seed, outages, options.rate, options.verbose)
    if options.mode == "install":
        with rented(binary(options.binary), []) as servers:
            return install(servers)
    if options.mode == "change":
        old, new = (Path(os.environ[f"PG_{age}_BINDIR"]) for age in ("OLD", "NEW"))
        with rented(binary(options.binary), [old.parent, new.parent]) as servers:
            return change(servers, old, new)
    if options.mode == "offline":
        with reserved(binary(options.binary), Testbed(False, "elect", None)) as testbed:
            return offline(testbed, range(options.seed, options.seed + options.seeds))
    faults = [
        each for each in FAULTS if each.name in options.only and not (options.real_disks and each.needs_small_disks)
    ]
    if not faults:
        raise Failure("--real-disks rules out every fault that --only names")
    return Campaign(
        binary=binary(options.binary),
        protocol=options.protocol,
        communication=options.communication,
        seeds=range(options.seed, options.seed + options.seeds),
        faults_per_seed=options.faults,
        faults=faults,
        hold_seconds=options.hold,
        local_reads=options.local_reads,
        transactions_per_second=options.rate,
        small_disks=not options.real_disks,
        verbose=options.verbose,
    ).run()


if __name__ == "__main__":
    # So that the containers are removed on SIGTERM too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(0 if passes(parse(sys.argv[1:])) else 1)
    except Failure as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
