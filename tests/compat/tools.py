"""sysbench, pg_dump and pg_restore."""

import re

from cluster import HERE, Address, Cluster, run


def check_sysbench(cluster: Cluster) -> None:
    def sysbench(node: Address, *arguments: str) -> str:
        address = ("--pgsql-host=127.0.0.1", f"--pgsql-port={node.port}", f"--pgsql-db={node.database}")
        options = ("--db-driver=pgsql", "--pgsql-user=postgres", "--tables=2", "--table-size=5000", "--threads=2")
        return run("sysbench", "oltp_read_write", *address, *options, "--rand-type=uniform", *arguments)

    sysbench(cluster.nodes[0], "prepare")
    for report in cluster.on_every_node(lambda node: sysbench(node, "--time=0", "--events=300", "run")):
        assert re.search(r"transactions: +300 ", report), report


def check_dumps(cluster: Cluster) -> None:
    """An ordinary database goes into the cluster in each format, and from there to a plain server and back."""

    def dump(source: Address, form: str) -> str:
        file = cluster.folder / f"{source.database}.{form}"
        run(cluster.bindir / "pg_dump", f"--format={form}", f"--file={file}", source.url)
        return str(file)

    def psql(target: Address, file: str) -> None:
        run(cluster.bindir / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", f"--file={file}", target.url)

    def pg_restore(target: Address, file: str, *options: str) -> None:
        run(cluster.bindir / "pg_restore", "--exit-on-error", *options, f"--dbname={target.url}", file)

    with cluster.plain_server() as original:
        psql(original, str(HERE / "shop.sql"))
        script, archive = dump(original, "plain"), dump(original, "custom")
        whole, parallel, again = map(cluster.create_database, ("restored_whole", "restored_parallel", "restored_again"))
        psql(cluster.nodes[0], script)
        pg_restore(whole.nodes[1], archive, "--single-transaction")
        pg_restore(parallel.nodes[2], archive, "--jobs=4")

        cluster.catch_up()
        script = dump(cluster.nodes[1], "plain")
        assert "pgchorus" not in (cluster.folder / script).read_text().lower()
        original.query("create database returned")
        returned = Address(original.port, "returned")
        psql(returned, script)
        assert returned.contents() == original.contents()
        psql(again.nodes[0], script)

        for copy in (cluster, whole, parallel, again):
            copy.assert_identical()
            assert copy.servers[0].contents() == original.contents(), copy.servers[0]
            purchase = """
                with new as (insert into shop.customer (email) values (gen_random_uuid()::text) returning id)
                insert into shop.purchase (customer, placed) select id, current_date from new"""
            for node in copy.nodes:
                node.query(purchase)
                node.query("select lo_from_bytea(0, 'receipt')")
            copy.all_see("select count(*) from pg_largeobject_metadata", 25)
            copy.all_see("select count(distinct id), (select count(*) from shop.event) from shop.purchase", 1003, 1004)
            copy.assert_identical()
        cluster.verify()
