// Publishes through node-postgres, to the database whose URL is the first argument.
import pg from "pg";

const client = new pg.Client(process.argv[2]);
await client.connect();
const publish = (data) => client.query("SELECT arbiter.publish($1, $2, $3)", ["s", data, "node"]);
await client.query("BEGIN");
await publish({ from: "node" });
await client.query("SAVEPOINT before");
await publish({ lost: true });
await client.query("ROLLBACK TO before");
await publish(JSON.stringify([1, "\u2028"]));
await client.query("COMMIT");
await client.end();
