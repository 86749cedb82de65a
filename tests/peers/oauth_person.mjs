// The person whom an MCP client asks for consent, in Chromium.
// Arguments: the gateway's URL, their session, and "approve URL" or "revoke".

import assert from "node:assert/strict";
import { launch } from "./chromium.mjs";
import { inspect } from "./inspect.mjs";

const [gateway, session, errand, url] = process.argv.slice(2);
const browser = await launch();
const context = await browser.newContext();
await context.addCookies([{ name: "session", value: session, url: gateway }]);
const page = await context.newPage();

async function go(role, name) {
  const loaded = page.waitForEvent("load");
  await page.getByRole(role, { name, exact: true }).click();
  await loaded;
}

// One board, and read-only.
async function approve() {
  await page.goto(url);
  assert.match(await page.locator("main").innerText(), /Notes agent.*on this computer/s);
  await page.getByLabel("Read only").check();
  await page.getByLabel("Chosen boards").check();
  await page.getByLabel("Roadmap").check();
  await inspect(page, "consent");
  await go("button", "Approve");
  assert.ok(new URL(page.url()).searchParams.has("code"), page.url());
}

async function revoke() {
  await page.goto(`${gateway}/_tollgate/console`);
  await go("link", "Connected apps");
  await inspect(page, "connected-apps");
  await go("link", "Revoke Notes agent");
  await inspect(page, "connected-app");
  await go("button", "Revoke access");
  assert.match(await page.getByRole("status").innerText(), /revoked/);
}

try {
  await { approve, revoke }[errand]();
} finally {
  await browser.close();
}
