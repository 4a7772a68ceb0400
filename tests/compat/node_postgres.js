// One node's share of the work that drivers.py describes.

const assert = require("assert");
const { Pool } = require("pg");

async function main(port, database) {
  const pool = new Pool({ host: "127.0.0.1", port, database, user: "postgres", max: 4 });
  const sample = { node: port, data: Buffer.from([0, 255]), tags: ["a,b", null], extra: { żółć: 1 } };
  const text = "insert into item (node, data, tags, extra) values ($1, $2, $3, $4) returning node, data, tags, extra";
  const insert = () => pool.query({ name: "insert", text, values: Object.values(sample) });
  for (const { rows } of await Promise.all(Array.from({ length: 100 }, insert))) assert.deepEqual(rows, [sample]);

  const client = await pool.connect();
  await assert.rejects(client.query("insert into item (node) values (0); select 1 / 0"), { code: "22012" });
  for (let counted = 0; counted < 20; ) {
    try {
      await client.query("begin");
      await client.query("update counter set n = n + $1", [1]);
      await client.query("commit");
      counted++;
    } catch (error) {
      if (error.code !== "40001") throw error;
      await client.query("rollback");
    }
  }
  client.release();
  await pool.end();
}

main(Number(process.argv[2]), process.argv[3]);
