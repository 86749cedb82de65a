// A partner's page on another site frames two boards and calls the API, with third-party cookies
// blocked. Arguments: the partner's port, the gateway's URL, a token and two embed URLs.

import assert from "node:assert/strict";
import { createServer } from "node:http";
import { launch } from "./chromium.mjs";

const [port, gateway, token, ...links] = process.argv.slice(2);
const partner = createServer((_, response) => {
  response.setHeader("Content-Type", "text/html");
  response.end(links.map((link) => `<iframe src="${link}"></iframe>`).join(""));
}).listen(Number(port), "127.0.0.1");

const browser = await launch("--test-third-party-cookie-phaseout");
try {
  const page = await browser.newPage();
  await page.goto(`http://localhost:${port}/`);
  const fetchIn = (frame, path, options) =>
    frame.evaluate(async (call) => (await fetch(...call)).json(), [path, options]);
  const frames = page.mainFrame().childFrames();
  assert.deepEqual(
    frames.map((frame) => frame.url()).sort(),
    ["b1", "b2"].map((board) => `${gateway}/boards/${board}/view`),
  );
  for (const frame of frames) {
    assert.match(await frame.content(), /x-tollgate-external-user-id/);
    const written = await fetchIn(frame, "meetings", { method: "POST" });
    assert.deepEqual(written.headers["x-tollgate-auth-type"], ["embed"]);
  }

  // The block is real: a cookie that is not partitioned does not come back.
  const plain = { "X-Answer-With": "Set-Cookie: plain=1; SameSite=None; Secure; Path=/" };
  await fetchIn(frames[0], "/public/x", { headers: plain });
  assert.equal((await fetchIn(frames[0], "/public/x")).headers.cookie, undefined);

  const call = (bearer) =>
    page.evaluate(
      async ([url, bearer]) => {
        const headers = { Authorization: `Bearer ${bearer}`, "X-Custom": "1" };
        const response = await fetch(url, { method: "PUT", headers });
        return [response.status, response.headers.get("X-RateLimit-Limit")];
      },
      [`${gateway}/boards/b1`, bearer],
    );
  assert.deepEqual(await call(token), [200, "1000000"]);
  assert.deepEqual(await call("wrong"), [401, null]);

  // Another site is neither among the origins nor among the frame's ancestors.
  await page.goto(`http://127.0.0.1:${port}/`);
  await assert.rejects(call(token));
  for (const frame of page.mainFrame().childFrames()) assert.match(frame.url(), /^chrome-error:/);
  console.log("done");
} finally {
  await browser.close();
  partner.close();
}
