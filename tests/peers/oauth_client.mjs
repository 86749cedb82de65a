// The TypeScript MCP SDK connects with nothing but a URL.
// Arguments: the gateway's URL, a person's session, and the SDK's major version.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { tool } from "./chromium.mjs";

const [gateway, session, version] = process.argv.slice(2);
const modules =
  version === "1"
    ? ["index", "auth", "streamableHttp"].map((name) => `sdk/client/${name}.js`)
    : ["client"];
const { Client, StreamableHTTPClientTransport, UnauthorizedError } = Object.assign(
  {},
  ...modules.map((name) => tool(`@modelcontextprotocol/${name}`)),
);

function person(...errand) {
  const script = fileURLToPath(new URL("oauth_person.mjs", import.meta.url));
  return promisify(execFile)(process.execPath, [script, gateway, session, ...errand]);
}

const kept = { consents: [], refreshes: [] };
const callback = createServer((request, response) => {
  kept.answer ??= new URL(request.url, "http://localhost").searchParams;
  response.end("Connected");
}).listen(0, "127.0.0.1");
await once(callback, "listening");
const redirectUrl = `http://localhost:${callback.address().port}/callback`;

const authProvider = {
  redirectUrl,
  clientMetadata: { client_name: "Notes agent", redirect_uris: [redirectUrl] },
  clientInformation: () => kept.client,
  saveClientInformation: (client) => Object.assign(kept, { client }),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => Object.assign(kept, { tokens }),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => Object.assign(kept, { verifier }),
  discoveryState: () => kept.discovery,
  saveDiscoveryState: (discovery) => Object.assign(kept, { discovery }),
  invalidateCredentials: () => Object.assign(kept, { tokens: undefined }),
  redirectToAuthorization: (url) => kept.consents.push(url.href),
};

// SDK 1 gives up on a 401 that arrives after another call's refresh, so calls that are sent
// together get theirs together.
const held = { wanted: 0, calls: [] };
function together() {
  return new Promise((release) => {
    held.calls.push(release);
    if (held.calls.length >= held.wanted) {
      held.wanted = 0;
      for (const call of held.calls.splice(0)) call();
    }
  });
}

function transport() {
  const noting = async (url, options) => {
    const response = await fetch(url, options);
    if (String(options?.body).includes("grant_type=refresh_token")) {
      kept.refreshes.push(response.status);
    }
    if (response.status === 401 && options?.method === "POST") {
      await together();
    }
    return response;
  };
  const url = new URL(`${gateway}/mcp`);
  return new StreamableHTTPClientTransport(url, { authProvider, fetch: noting });
}

const newClient = () => new Client({ name: "notes", version: "1" });
const first = transport();
await assert.rejects(newClient().connect(first), UnauthorizedError);
await person("approve", kept.consents.pop());
await first.finishAuth(version === "1" ? kept.answer.get("code") : kept.answer);

const client = newClient();
await client.connect(transport());
const meetings = async (boardId) => {
  const { content } = await client.callTool({ name: "list_meetings", arguments: { boardId } });
  return content[0].text;
};
const { tools } = await client.listTools();
assert.deepEqual(
  tools.map(({ name }) => name),
  ["list_meetings"],
);
assert.equal(await meetings("b1"), "meetings of b1");

// A 401 is the only sign by which this SDK learns that its token has expired.
kept.tokens.access_token = "tg_oat_expired";
kept.refreshes = [];
held.wanted = version === "1" ? 3 : 0;
assert.deepEqual(
  await Promise.all(["b1", "b1", "b1"].map(meetings)),
  Array(3).fill("meetings of b1"),
);
assert.deepEqual(new Set(kept.refreshes), new Set([200]));
await assert.rejects(meetings("b2"), /not found/i);
assert.deepEqual(kept.consents, []);

await person("revoke");
await assert.rejects(meetings("b1"), UnauthorizedError);
assert.equal(kept.refreshes.at(-1), 400);
await client.close();
callback.close();
console.log("done");
