"""Runs each check in a database of its own, and then requires identical replicas. `scripts/compat` starts this."""

import sys
import tempfile
import traceback
from collections.abc import Callable
from pathlib import Path

import drivers
import extensions
import frameworks
import gitea
import homeserver
import logins
import migrators
import pooler
import queues
import tools
from cluster import Cluster, demo
from setting import KINDS, Counts, Setting, arrange

CHECKS: dict[str, Callable[[Cluster], None]] = {
    "psycopg": drivers.check_psycopg,
    "asyncpg": drivers.check_asyncpg,
    "jdbc": drivers.check_jdbc,
    "node_postgres": drivers.check_node_postgres,
    "tls_logins": logins.check_tls_logins,
    "password_logins": logins.check_password_logins,
    "kerberos_logins": logins.check_kerberos_logins,
    "django": frameworks.check_django,
    "django_tests": frameworks.check_django_tests,
    "alembic": frameworks.check_alembic,
    "sysbench": tools.check_sysbench,
    "dumps": tools.check_dumps,
    "adoption": homeserver.check_adoption,
    "extensions": extensions.check_extensions,
}
APPLICATIONS: dict[str, Callable[[Setting], Counts]] = {
    "procrastinate": queues.check_procrastinate,
    "pgqueuer": queues.check_pgqueuer,
    "django_migrations": migrators.check_django,
    "active_record": migrators.check_active_record,
    "pgbouncer": pooler.check_pgbouncer,
    "gitea": gitea.check_gitea,
    "synapse": homeserver.check_synapse,
}


def run_check(name: str, cluster: Cluster) -> Counts:
    if name in CHECKS:
        database = cluster.create_database(name)
        CHECKS[name](database)
        database.assert_identical()
        return {}
    application, kind = name.split(":")
    with arrange(cluster, KINDS[kind], f"{application}_{kind}") as setting:
        return APPLICATIONS[application](setting)


def passes(name: str, cluster: Cluster) -> bool:
    try:
        counts = run_check(name, cluster)
    except Exception:  # noqa: BLE001 (each driver has errors of its own)
        print(f"{name} ... FAILED\n{traceback.format_exc()}", flush=True)
        return False
    print(f"{name} ... ok", *(f"{what}: {count}" for what, count in counts.items()), sep="; ", flush=True)
    return True


def expand(name: str) -> list[str]:
    application, _, kind = name.partition(":")
    if name in APPLICATIONS:
        return [f"{name}:{each}" for each in KINDS]
    if name in CHECKS or (application in APPLICATIONS and kind in KINDS):
        return [name]
    sys.exit(
        f"there is no check named {name}; choose from {', '.join(CHECKS)}, or from these applications: "
        f"{', '.join(APPLICATIONS)}. An application may be followed by one of :{', :'.join(KINDS)}"
    )


def main(binary: str, *names: str) -> None:
    chosen = [each for name in names or (*CHECKS, *APPLICATIONS) for each in expand(name)]
    with tempfile.TemporaryDirectory(prefix="pgchorus-compat-") as folder:
        # Under root, PostgreSQL runs as another user.
        Path(folder).chmod(0o755)
        with demo(binary, Path(folder)) as cluster:
            outcomes = [passes(name, cluster) for name in chosen]
    print(f"{outcomes.count(True)} passed, {outcomes.count(False)} failed")
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
