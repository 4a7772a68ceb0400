"""Migrations forwards, backwards and forwards again, each time through another node, and then traffic on all."""

import sys

import alembic.command
import alembic.config
from cluster import HERE, Address, Cluster, run
from ledger import traffic


def manage(node: Address, *arguments: str) -> str:
    environment = {"DJANGO_SETTINGS_MODULE": "library.settings", "PGPORT": str(node.port), "PGDATABASE": node.database}
    return run(sys.executable, "-m", "django", *arguments, environment=environment)


def check_django(cluster: Cluster) -> None:
    first, second, third = cluster.nodes
    manage(first, "migrate")
    manage(first, "makemigrations", "--check", "--dry-run")
    cluster.assert_identical()
    for app in ("library", "contenttypes", "sessions", "sites"):
        manage(second, "migrate", app, "zero")
    cluster.all_see("select count(*) from pg_tables where schemaname = 'public'", 1)
    manage(third, "migrate")
    cluster.on_every_node(lambda node: manage(node, "shell", "--command", "from library.traffic import main; main()"))
    cluster.all_see("select count(*), sum(loans), (select count(*) from auth_user) from library_book", 31, 30, 3)


def check_django_tests(cluster: Cluster) -> None:
    """Django creates, migrates, clones, flushes and drops databases of its own."""
    manage(cluster.nodes[0], "test", "library", "--noinput", "--parallel=2")
    cluster.all_see("select count(*) from pg_database where datname like 'test%'", 0)


def check_alembic(cluster: Cluster) -> None:
    def url(node: Address) -> str:
        return node.url.replace("postgresql:", "postgresql+psycopg:")

    def through(node: Address) -> alembic.config.Config:
        cluster.assert_identical()
        config = alembic.config.Config()
        config.set_main_option("script_location", str(HERE / "ledger"))
        config.set_main_option("sqlalchemy.url", url(node))
        return config

    first, second, third = cluster.nodes
    alembic.command.upgrade(through(first), "head")
    alembic.command.downgrade(through(second), "base")
    alembic.command.upgrade(through(third), "head")
    cluster.on_every_node(lambda node: traffic.transfer(url(node), count=20))
    cluster.all_see("select sum(balance), max(balance), (select count(*) from transfer) from account", 200, 160, 60)
