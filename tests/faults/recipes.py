"""Follows docs/operations.md on fresh machines, under the bank's load."""

from pathlib import Path

from bank import Bank
from servers import FOUNDERS, SPARE, SUBNET, Servers
from waiting import Failure

COMMANDS_MAX = 10
INSTALL = "apt-get install --yes /shared/pgchorus_*.deb"
START = "systemctl enable --now pgchorus"
DATA = "/var/lib/postgresql/15/main"
PGBACKREST = f"""[global]
repo1-path=/shared/backups
start-fast=y
[main]
pg1-path={DATA}"""


def expect(words: str, output: str) -> None:
    if words not in output:
        raise Failure(f"expected {words!r} in:\n{output}")


def hosts(servers: Servers, name: str) -> str:
    return f"--name {name} --host {servers.addresses[name]} --host {name}"


def start_cluster(servers: Servers) -> tuple[Bank, str]:
    """Also returns the command that `init` gives for the others."""
    first, *others = FOUNDERS
    servers.sql(first, f"create role app login password '{servers.password}'")
    servers.sql(first, "create database app owner app")
    for name in FOUNDERS:
        servers.type(name, INSTALL)
    said = servers.pgchorus(first, f"init {hosts(servers, first)}")
    [join] = [line.strip().removesuffix(" --host HOST") for line in said.splitlines() if "pgchorus join" in line]
    [secret] = [line.split()[-1] for line in said.splitlines() if "secret" in line]
    join = f"echo {secret} | sudo -u postgres {join}"
    servers.type(first, START)
    for name in others:
        servers.type(name, f"{join} {hosts(servers, name)}")
        servers.type(name, START)
    servers.type(first, "cp /etc/pgchorus/pgchorus-ca.crt /shared")
    if servers.commands > COMMANDS_MAX:
        raise Failure(f"that took {servers.commands} commands")
    print(f"three servers with TLS took {servers.commands} commands")
    for name in FOUNDERS:
        servers.await_serving(name)
    return Bank(FOUNDERS, servers.address), join


def conclude(servers: Servers, bank: Bank, names: list[str]) -> bool:
    print(bank.close_and_audit(names))
    expect(f"identical (members: {len(names)}", servers.pgchorus(names[0], "verify"))
    print(servers.pgchorus(names[0], "check"))
    return True


def install(servers: Servers) -> bool:
    """The package, on Debian's own PostgreSQL, and a fourth node from a backup by pgBackRest."""
    bank, join = start_cluster(servers)
    expect("rotate-secret", servers.shell("db1", "man pgchorus; cat /usr/share/bash-completion/completions/pgchorus"))
    servers.type("db1", "systemctl reload pgchorus")
    for name in "db2", SPARE:
        servers.shell(name, f"echo '{PGBACKREST}' >/etc/pgbackrest.conf")
    with bank.without("db2"):
        servers.sql("db2", "alter system set archive_mode = on")
        servers.sql("db2", "alter system set archive_command = 'pgbackrest --stanza=main archive-push %p'")
        servers.pgchorus("db2", "drain --delay 0")
        servers.type("db2", "systemctl restart postgresql@15-main pgchorus")
    for step in "stanza-create", "backup":
        servers.type("db2", f"sudo -u postgres pgbackrest --stanza=main {step}")
    bank.await_progress()

    servers.type(SPARE, INSTALL)
    servers.type(SPARE, "systemctl stop postgresql@15-main")
    servers.type(SPARE, f"rm -r {DATA}")
    servers.type(SPARE, "sudo -u postgres pgbackrest --stanza=main restore --archive-mode=off")
    servers.type(SPARE, "systemctl start postgresql@15-main")
    servers.await_success(SPARE, "psql -XAtc 'select pg_is_in_recovery()' | grep f")
    servers.type(SPARE, f"{join} --from-backup {hosts(servers, SPARE)}")
    servers.type(SPARE, START)
    servers.await_serving(SPARE)
    is_clean = conclude(servers, bank, [*FOUNDERS, SPARE])
    log = servers.shell(SPARE, "journalctl --unit pgchorus")
    expect("is serving", log)
    if "full copy" in log:
        raise Failure(f"the backup was not used:\n{log}")
    servers.type(SPARE, "apt-get purge --yes pgchorus")
    expect("inactive", servers.shell(SPARE, "systemctl is-active pgchorus || true"))
    return is_clean


def change(servers: Servers, old: Path, new: Path) -> bool:
    """A new secret, a new address, and PostgreSQL 15 to 18. Takes the folders of their programs."""

    def create(name: str, bindir: Path, folder: str) -> None:
        # pg_upgrade wants the same of both, and 18 has another default.
        servers.shell(
            name, f"{bindir}/initdb --data-checksums --auth-local=peer --auth-host=scram-sha-256 {folder}", "postgres"
        )

    def start(name: str, bindir: Path, folder: str) -> None:
        servers.shell(
            name, f"{bindir}/pg_ctl start -D {folder} -l {folder}/log -o '-k /var/run/postgresql'", "postgres"
        )

    for name in FOUNDERS:
        servers.shell(name, "systemctl mask --now postgresql@15-main; install -d -o postgres /var/run/postgresql")
        create(name, old, "~/old")
        start(name, old, "~/old")
    bank, _ = start_cluster(servers)

    secret = servers.shell("db3", "cat /etc/pgchorus/pgchorus.secret")
    servers.pgchorus("db1", "rotate-secret")
    if servers.shell("db3", "cat /etc/pgchorus/pgchorus.secret") == secret:
        raise Failure("db3 has the same secret")

    with bank.without("db2"):
        before, after = servers.addresses["db2"], f"{SUBNET}.99"
        servers.type("db2", "systemctl stop pgchorus")
        servers.move("db2", after)
        servers.type("db2", f"sed -i s/{before}/{after}/ /etc/pgchorus/pgchorus.toml")
        servers.type("db2", "systemctl start pgchorus")
    expect(after, servers.pgchorus("db1", "status"))

    for name in FOUNDERS:
        is_by_copy = name == "db2"
        with bank.without(name):
            servers.pgchorus(name, "drain --delay 0")
            servers.type(name, "systemctl stop pgchorus")
            if not is_by_copy:
                servers.pgchorus(name, "prepare-upgrade")
            servers.shell(name, f"{old}/pg_ctl stop -D ~/old", "postgres")
            create(name, new, "~/new")
            if not is_by_copy:
                servers.shell(name, f"{new}/pg_upgrade --link -b {old} -d ~/old -D ~/new", "postgres")
            start(name, new, "~/new")
            servers.type(name, "systemctl start pgchorus")
            servers.await_serving(name)
        expect("18.", servers.sql(name, "show server_version"))
    return conclude(servers, bank, FOUNDERS)
