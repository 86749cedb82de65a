// Signs in to the console on Django's own login page, as docs/adopting.md says.
// Arguments: the gateway's URL, and "create" or "revoke".

import assert from "node:assert/strict";
import { launch } from "./chromium.mjs";

const [gateway, errand] = process.argv.slice(2);
const home = `${gateway}/_tollgate/console`;
const browser = await launch();
const page = await browser.newPage();

async function go(role, name) {
  const loaded = page.waitForEvent("load");
  await page.getByRole(role, { name, exact: true }).click();
  await loaded;
}

async function signIn() {
  await page.goto(home);
  await page.getByLabel("Username").fill("user-1");
  await page.getByLabel("Password").fill("example");
  await go("button", "Log in");
  assert.equal(page.url(), home);
}

async function create() {
  await go("link", "Create token");
  await page.getByLabel("Name").fill("Scripts");
  await page.getByLabel("Read only").check();
  await go("button", "Create token");
  const headers = { Authorization: `Bearer ${await page.locator("#secret").innerText()}` };
  const me = await fetch(`${gateway}/api/me/`, { headers });
  assert.deepEqual(await me.json(), { username: "user-1" });
  await page.goto(gateway);
  assert.match(await page.content(), /Signed in as user-1/);
  const csrf = (await page.context().cookies()).find(({ name }) => name === "csrftoken");
  const form = { csrfmiddlewaretoken: csrf.value };
  const out = await page.request.post(`${gateway}/accounts/logout/`, { form, maxRedirects: 0 });
  assert.equal(out.status(), 302);
}

async function revoke() {
  assert.match(await page.locator("main").innerText(), /imported:django/);
  await go("link", "Revoke Imported django key");
  await go("button", "Revoke token");
}

try {
  await signIn();
  await { create, revoke }[errand]();
  console.log("done");
} finally {
  await browser.close();
}
