"""Runs PostgreSQL's own regression suite on a plain server and through the nodes. `scripts/regress` starts this."""

import argparse
import difflib
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from cluster import Address, Cluster, demo, run

# With this, psql's log begins each statement.
HEADING = "********* QUERY **********\n"
LEAST_SHARE_ALIKE = 0.99
Statement = tuple[str, str]


def scheduled(suite: Path) -> list[str]:
    lines = (suite / "parallel_schedule").read_text().splitlines()
    return [name for line in lines if line.startswith("test:") for name in line.split()[1:]]


def play(script: Path, address: Address, cluster: Cluster, output: Path) -> list[Statement]:
    """Gives each statement with all that psql has printed for it, under the settings of pg_regress."""
    environment = os.environ | {
        "PGTZ": "America/Los_Angeles",
        "PGDATESTYLE": "Postgres, MDY",
        "PGOPTIONS": "-c intervalstyle=postgres_verbose -c statement_timeout=60s",
        "PG_ABS_SRCDIR": str(script.parents[1]),
        "PG_ABS_BUILDDIR": str(output),
        "PG_LIBDIR": str(output),
        "PG_DLSUFFIX": ".so",
    }
    hidden = ["-vHIDE_TABLEAM=on", "-vHIDE_TOAST_COMPRESSION=on"]
    command = [str(cluster.bindir / "psql"), "-XAq", "-L/dev/stderr", *hidden, address.url]
    with script.open() as lines:
        done = subprocess.run(
            command, stdin=lines, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, env=environment, check=False
        )
    parts = done.stderr.decode(errors="replace").replace(str(output), "").split(HEADING)[1:]
    return [(sql, answer) for sql, _, answer in (part.partition("\n" + "*" * 26 + "\n") for part in parts)]


def differences(plain: list[Statement], proxied: list[Statement]) -> list[str]:
    """One for each statement of the plain server that has no equal."""

    def shapes(statements: list[Statement]) -> list[str]:
        # psql puts OIDs and transaction ids into some queries.
        return [re.sub(r"\d+", "", sql) for sql, _ in statements]

    blocks = difflib.SequenceMatcher(None, shapes(plain), shapes(proxied), autojunk=False).get_matching_blocks()
    answers = {first + step: proxied[second + step][1] for first, second, size in blocks for step in range(size)}
    found = []
    for place, (sql, expected) in enumerate(plain):
        answer = answers.get(place, "(not sent)\n")
        if comparable(sql, answer) != comparable(sql, expected):
            lines = difflib.unified_diff(expected.splitlines(), answer.splitlines(), n=0, lineterm="")
            found.append("\n".join([sql, *(f"    {line}" for line in list(lines)[3:15])]))
    return found


def comparable(sql: str, answer: str) -> list[str]:
    """Leaves out what no two servers agree on: OIDs, and the order of rows that nobody has asked to be ordered."""
    is_about_catalogs = re.search(r"\bpg_|oid\b", sql, re.IGNORECASE)
    lines = (re.sub(r"\b\d{5,6}\b", "", answer) if is_about_catalogs else answer).splitlines()
    return lines if re.search(r"\border\s+by\b", sql, re.IGNORECASE) else sorted(lines)


def output_folder(cluster: Cluster) -> Path:
    folder = cluster.new_folder("output")
    (folder / "results").mkdir()
    for each in (folder, folder / "results"):
        each.chmod(0o777)
    return folder


def measure(cluster: Cluster, plain: Address, scripts: list[Path], report: Path) -> float:
    """The scripts take turns at the nodes. Returns the share of statements that behave alike."""
    outputs, statements, unlike = [output_folder(cluster) for _ in range(2)], 0, 0
    with report.open("w") as file:
        for turn, script in enumerate(scripts):
            node = cluster.nodes[turn % len(cluster.nodes)]
            expected = play(script, plain, cluster, outputs[0])
            found = differences(expected, play(script, node, cluster, outputs[1]))
            statements, unlike = statements + len(expected), unlike + len(found)
            file.writelines(f"== {script.stem}\n{difference}\n" for difference in found)
            file.flush()
            print(f"{script.stem}: {len(found)} of {len(expected)} differ", flush=True)
    print(f"{unlike} of {statements} statements differ; {report} has them")
    return 1 - unlike / statements


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/regress")
    parser.add_argument("--binary", required=True)
    parser.add_argument("--suite", type=Path, required=True, help="PostgreSQL's folder src/test/regress")
    parser.add_argument("--route", choices=["local", "writer"], default="local")
    parser.add_argument("--report", type=Path, default=Path("target/regress.txt"))
    parser.add_argument("names", nargs="*", help="the scripts to run [default: all]")
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory(prefix="pgchorus-regress-") as name:
        folder = Path(name)
        # Under root, PostgreSQL runs as another user, and reads the suite's data itself.
        folder.chmod(0o755)
        run("cp", "-r", arguments.suite.resolve(), folder / "suite")
        scripts = [folder / f"suite/sql/{each}.sql" for each in arguments.names or scheduled(arguments.suite)]
        with demo(os.path.abspath(arguments.binary), folder) as whole, whole.plain_server() as plain:
            cluster = whole.create_database("regression")
            plain.query("create database regression")
            if arguments.route == "writer":
                cluster.nodes[0].query("alter database regression set pgchorus.route = writer")
            share = measure(cluster, replace(plain, database="regression"), scripts, arguments.report)
            cluster.verify()
            print(f"{share:.2%} behave alike, and the replicas are identical")
    sys.exit(share < LEAST_SHARE_ALIKE)


if __name__ == "__main__":
    main()
