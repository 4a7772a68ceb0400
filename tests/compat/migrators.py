"""Migration tools that are given one address, and do not wait for any node to catch up."""

from concurrent.futures import ThreadPoolExecutor

from cluster import run
from frameworks import manage
from setting import Counts, Setting

RACES = 3


def check_django(setting: Setting) -> Counts:
    address = setting.address
    manage(address, "migrate")
    manage(address, "migrate", "--check")
    manage(address, "migrate", "library", "zero")
    setting.assert_sees("select count(*) from pg_tables where tablename like 'library%'", 0)
    manage(address, "migrate")
    [(applied, distinct)] = address.query("select count(*), count(distinct (app, name)) from django_migrations")
    assert applied == distinct, "a migration was applied twice"

    traffic = ("shell", "--verbosity=0", "--command", "from library.traffic import main; print(main())")
    with ThreadPoolExecutor(3) as pool:
        conflicts = sum(pool.map(lambda _: int(manage(address, *traffic)), range(3)))
    setting.allow_conflicts(conflicts)
    setting.assert_sees("select count(*), sum(loans), (select count(*) from auth_user) from library_book", 31, 30, 3)
    if setting.kind.has_dense_keys:
        setting.assert_sees("select array_agg(id order by id) from auth_user", [1, 2, 3])
    return {"migrations": applied, "loans": 30, "40001": conflicts}


def check_active_record(setting: Setting) -> Counts:
    """Two deployments migrate at the same moment. One must be refused, and the other run the backfill."""

    def migrate(*arguments: str) -> str:
        return run("ruby", "rails/migrate.rb", setting.address.url, *arguments).strip()

    for race in range(RACES):
        assert migrate("1") == "migrated"
        meeting = setting.folder / f"race-{race}"
        meeting.mkdir()
        with ThreadPoolExecutor(2) as pool:
            outcomes = sorted(pool.map(migrate, ["2"] * 2, [str(meeting)] * 2))
        assert outcomes == ["migrated", "refused"], outcomes
        setting.assert_sees("select count(*), min(balance), max(balance) from accounts", 10, 100, 100)
    assert migrate("2") == "nothing to do"
    if setting.kind.has_dense_keys:
        setting.assert_sees("select max(id) from accounts", 10)
    return {"races": RACES, "backfills": RACES}
