// A page opens WebSockets with its token as a subprotocol. Arguments: the gateway's URL, a
// writer's, a reader's and another board's token, and the command that revokes the writer's.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { launch } from "./chromium.mjs";

const [gateway, writer, reader, stranger, ...revoke] = process.argv.slice(2);
const offer = (token) => ["chat", `tollgate.bearer.${token}`];

const browser = await launch();
try {
  const page = await browser.newPage();
  await page.goto(`${gateway}/public/page`);

  // Gives the app's first message, or null if the socket closes first.
  const open = (room, protocols) =>
    page.evaluate(
      ([room, protocols]) => {
        window.socket = new WebSocket(`ws://${location.host}/boards/b1/${room}`, protocols);
        window.next = () =>
          new Promise((resolve) => {
            socket.onmessage = (event) => resolve(event.data);
            socket.onclose = () => resolve(null);
          });
        return next();
      },
      [room, protocols],
    );
  // A script cannot learn why a handshake failed, but the console tells.
  const refusal = async (protocols) => {
    const told = page.waitForEvent("console", (line) => line.text().includes("WebSocket"));
    assert.equal(await open("edit", protocols), null);
    return (await told).text();
  };

  assert.match(await refusal(["chat"]), /Authentication failed/);
  assert.match(await refusal(offer(reader)), /response code: 403/);
  assert.match(await refusal(offer(stranger)), /response code: 404/);
  assert.notEqual(await open("watch", offer(reader)), null);

  for (const protocols of [offer(writer), offer(writer).reverse()]) {
    const report = await open("edit", protocols);
    const saw = Object.fromEntries(JSON.parse(report));
    assert.deepEqual([saw["sec-websocket-protocol"], saw["x-tollgate-board-id"]], ["chat", "b1"]);
    assert.ok(!report.includes(writer), report);
    const echoed = await page.evaluate(async () => {
      socket.send("hello");
      return [socket.protocol, await next()];
    });
    assert.deepEqual(echoed, ["chat", "hello"]);
  }

  execFileSync(revoke[0], revoke.slice(1));
  await page.waitForFunction(() => socket.readyState === WebSocket.CLOSED);
  assert.match(await refusal(offer(writer)), /Authentication failed/);
  console.log("done");
} finally {
  await browser.close();
}
