"""Gitea installs itself, and then several clients at once open issues in one repository and comment on one issue."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from cluster import HERE, free_ports, run
from service import service
from setting import Counts, Setting
from web import Api, Reply

CLIENTS, ROUNDS = 4, 10
ISSUES = "/repos/ann/shop/issues"
# Gitea passes on the message of an error, but not its SQLSTATE.
CONFLICT = "could not serialize access"


@dataclass
class Tally:
    replies: list[Reply] = field(default_factory=list)
    issues: list[tuple[int, str]] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)

    def work(self, api: Api, client: int) -> None:
        for text in (f"{client}.{number}" for number in range(ROUNDS)):
            opened = api.ask("POST", ISSUES, {"title": text})
            self.replies.append(opened)
            if opened.status == 201:
                self.issues.append((opened.value["number"], text))
                read = api.ask("GET", f"{ISSUES}/{opened.value['number']}")
                self.replies.append(read)
                assert read.value["title"] == text
            commented = api.ask("POST", f"{ISSUES}/1/comments", {"body": text})
            self.replies.append(commented)
            if commented.status == 201:
                self.comments.append(text)


def assert_kept(setting: Setting, tally: Tally) -> None:
    """Exactly what was acknowledged is there, numbered without gaps, and Gitea's own counters agree."""
    issues = sorted([(1, "first"), *tally.issues])
    assert [number for number, _ in issues] == list(range(1, len(issues) + 1)), issues
    setting.assert_sees("select array_agg(name::text order by index) from issue", [title for _, title in issues])
    setting.assert_sees('select array_agg(content order by content collate "C") from comment', sorted(tally.comments))
    setting.assert_sees("select num_issues from repository", len(issues))
    setting.assert_sees("select num_comments from issue where index = 1", len(tally.comments))


def check_gitea(setting: Setting) -> Counts:
    folder, port, tally = setting.folder, free_ports(1), Tally()
    config = folder / "app.ini"
    config.write_text((HERE / "gitea.ini").read_text().format(folder=folder, address=setting.address, port=port))
    os.chown(config, folder.stat().st_uid, -1)
    bindir = os.environ["GITEA_BINDIR"]
    gitea = (f"{bindir}/gitea", "--config", str(config))
    environment = {"HOME": str(folder), "USER": folder.owner(), "PATH": f"{bindir}:{os.environ['PATH']}"}

    def command(words: str) -> str:
        return run(*gitea, *words.split(), owner=folder, environment=environment)

    command("migrate")
    command("admin user create --admin --username ann --password only-for-tests --email ann@example.invalid")
    token = command("admin user generate-access-token --username ann --scopes all --raw").split()[-1]
    api = Api(port, "/api/v1", token)
    with service(folder / "gitea.log", *gitea, "web", owner=folder, environment=environment) as server:
        server.wait_for(port)
        assert api.ask("POST", "/user/repos", {"name": "shop", "auto_init": True}).value["name"] == "shop"
        assert api.ask("POST", ISSUES, {"title": "first"}).value["number"] == 1
        with ThreadPoolExecutor(CLIENTS) as pool:
            list(pool.map(tally.work, [api] * CLIENTS, range(CLIENTS)))

        failures = [reply for reply in tally.replies if reply.status >= 300]
        assert all(reply.status == 500 and CONFLICT in reply.text for reply in failures), failures
        errors = [line for line in server.log.read_text().splitlines() if "[E]" in line]
        assert all(CONFLICT in line for line in errors), errors
        setting.allow_conflicts(len(failures) + len(errors))
        assert_kept(setting, tally)
    return {"requests": len(tally.replies), "HTTP 500 from 40001": len(failures), "40001 in its log": len(errors)}
