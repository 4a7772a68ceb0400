"""How long sites that have worked apart take to agree."""

import time
from argparse import Namespace
from pathlib import Path

from processes import eventually, memory_mib, run
from report import table
from systems import Cluster, Lab, ask, connect

CLIENTS = 5
CONFLICT_EVERY = 100
# Each client counts its transactions. Every hundredth takes a seat that the other sites take too.
SCRIPT = f"""
\\set turn :turn + 1
\\set seat case when :turn % {CONFLICT_EVERY} = 0 then 0 else :site end + 10 * (:turn * {CLIENTS} + :client_id)
insert into seat values (:seat, :site);
"""


def work_alone(lab: Lab, cluster: Cluster, site: int, transactions: int) -> None:
    node = cluster.nodes[site - 1]
    script = Path(node["config"]).with_name("script")
    script.write_text(SCRIPT)
    cluster.start_proxy(node)
    eventually(lambda: ask(node["url"], "select 1"), "the site serves")
    options = (f"-c{CLIENTS}", f"-t{transactions // CLIENTS}", "-Dturn=0", f"-Dsite={site}", f"-f{script}")
    url = f"{node['url']}?options=-cpgchorus.commit%3Dtentative"
    run("sh", "-c", '"$@" 2>/dev/null', "-", lab.bindir / "pgbench", "-n", "-Mprepared", *options, url)
    cluster.stop_proxies([node["pid"]])


def reconcile(lab: Lab, options: Namespace) -> None:
    def row(transactions: int) -> list[object]:
        with lab.pgchorus("elect") as cluster:
            with connect(cluster.urls[0]) as client:
                client.execute("create table seat (id int primary key, site int)")
            cluster.await_commits()
            cluster.stop_proxies(cluster.proxies())
            for site in range(1, len(cluster.nodes) + 1):
                work_alone(lab, cluster, site, transactions)

            started = time.monotonic()
            for node in cluster.nodes:
                cluster.start_proxy(node)
            aborted = (len(cluster.nodes) - 1) * (transactions // CONFLICT_EVERY)
            kept = len(cluster.nodes) * transactions - aborted
            outcome = f"select count(*) = {kept} and (select count(*) from pgchorus.dead) = {aborted} from seat"
            while not all(ask(url, outcome) for url in cluster.urls):
                time.sleep(transactions / 100_000)
            took = f"{time.monotonic() - started:.1f} s"
            peak = max(memory_mib(pid, "VmHWM") for pid in cluster.proxies())
            return [f"{transactions:,}", took, f"{aborted:,}", f"{peak:.0f} MiB"]

    heading = ["Tentative commits on each site", "Until all agree", "Aborted", "Largest proxy"]
    table("Reconciliation", heading, map(row, options.tentative))
