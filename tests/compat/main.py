"""Runs each check in a database of its own, and then requires identical replicas. `scripts/compat` starts this."""

import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path

import drivers
import frameworks
import logins
import tools
from cluster import Cluster, demo

CHECKS: dict[str, Callable[[Cluster], None]] = {
    "psycopg": drivers.check_psycopg,
    "asyncpg": drivers.check_asyncpg,
    "jdbc": drivers.check_jdbc,
    "node_postgres": drivers.check_node_postgres,
    "tls_logins": logins.check_tls_logins,
    "django": frameworks.check_django,
    "django_tests": frameworks.check_django_tests,
    "alembic": frameworks.check_alembic,
    "sysbench": tools.check_sysbench,
    "dumps": tools.check_dumps,
}


def passes(name: str, cluster: Cluster) -> bool:
    try:
        database = cluster.create_database(name)
        CHECKS[name](database)
        database.assert_identical()
    except Exception:  # noqa: BLE001 (each driver has errors of its own)
        print(f"{name} ... FAILED\n{traceback.format_exc()}", flush=True)
        return False
    print(f"{name} ... ok", flush=True)
    return True


def main(binary: str, *names: str) -> None:
    if unknown := set(names) - set(CHECKS):
        sys.exit(f"there is no check named {unknown.pop()}; choose from {', '.join(CHECKS)}")
    with tempfile.TemporaryDirectory(prefix="pgchorus-compat-") as folder:
        # Under root, PostgreSQL runs as another user.
        Path(folder).chmod(0o755)
        with demo(binary, Path(folder)) as cluster:
            outcomes = [passes(name, cluster) for name in names or CHECKS]
    print(f"{outcomes.count(True)} passed, {outcomes.count(False)} failed")
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
