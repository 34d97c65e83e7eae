// A proxy from one loopback port to another, which compresses its responses as Next.js does.
import { createServer, request } from "node:http";
import compression from "compression";

const [port, upstream] = process.argv.slice(2).map(Number);
const compress = compression();

createServer((asked, answer) => {
  const { url: path, method, headers } = asked;
  const passed = request({ host: "127.0.0.1", port: upstream, path, method, headers }, (got) =>
    compress(asked, answer, () => {
      answer.writeHead(got.statusCode, got.headers).flushHeaders();
      got.pipe(answer);
    }),
  );
  passed.on("error", () => answer.destroy());
  answer.on("close", () => passed.destroy());
  asked.pipe(passed);
}).listen(port, "127.0.0.1");
