// Each line of stdin is a command, and gets one line of stdout.
import { createInterface } from "node:readline";
import { Agent, setGlobalDispatcher } from "undici";

// Idle connections are dropped before gunicorn drops them. Node keeps them for 4 s, and fails a
// request that meets the close, where a browser would send it again.
setGlobalDispatcher(new Agent({ keepAliveTimeout: 500 }));

export async function serve(commands) {
  for await (const line of createInterface({ input: process.stdin })) {
    const { command, ...given } = JSON.parse(line);
    console.log(JSON.stringify(await commands[command](given)));
  }
  process.exit();
}
