// Goes through the console as an owner and as a viewer, and has axe-core look at each page.
// Arguments: the gateway's URL, the owner's sign-in link and the viewer's JWT.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { launch } from "./chromium.mjs";
import { inspect } from "./inspect.mjs";

const [gateway, link, viewerJwt] = process.argv.slice(2);
const home = `${gateway}/_tollgate/console`;
const browser = await launch();
const complaints = [];

async function open(options) {
  const context = await browser.newContext({
    permissions: ["clipboard-read", "clipboard-write"],
    ...options,
  });
  const page = await context.newPage();
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on(
    "console",
    (line) => /Content Security/.test(line.text()) && complaints.push(line.text()),
  );
  return page;
}

async function go(page, role, name) {
  const loaded = page.waitForEvent("load");
  await page.getByRole(role, { name, exact: true }).click();
  await loaded;
}

async function create(page, name, choose = async () => {}) {
  await go(page, "link", "Create token");
  await page.getByLabel("Name").fill(name);
  await choose();
  await go(page, "button", "Create token");
  return page.locator("#secret").innerText();
}

const status = async (path, secret, method = "GET") =>
  (await fetch(gateway + path, { method, headers: { Authorization: `Bearer ${secret}` } })).status;
const text = (page) => page.locator("main").innerText();
const rows = (page) => page.locator("tbody tr");

async function personalTokens(page) {
  assert.match(await text(page), /No tokens yet/);
  await inspect(page, "empty");
  await go(page, "link", "Create token");
  assert.equal(await page.getByLabel("Expiry").inputValue(), "90");
  await page.getByLabel("Name").fill("Laptop scripts");
  await page.getByLabel("Allowed addresses").fill("127.0.0.1\nnowhere");
  await go(page, "button", "Create token");
  assert.match(await page.getByRole("alert").innerText(), /"nowhere" is not an IP address/);
  assert.equal(await page.getByLabel("Name").inputValue(), "Laptop scripts");
  await inspect(page, "mistake");
  await page.getByLabel("Allowed addresses").fill("");
  await go(page, "button", "Create token");
  const secret = await page.locator("#secret").innerText();
  assert.ok(
    (await page.locator("#curl").innerText()).endsWith(`${secret}' ${gateway}/api/v1/whoami`),
  );
  await inspect(page, "secret");
  await page.getByRole("button", { name: "Copy token" }).click();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), secret);
  assert.equal(await status("/boards/b1", secret), 200);

  await go(page, "link", "Done");
  const loaded = page.waitForEvent("load");
  // Chromium asks before it sends a form again, which Playwright reports as an error.
  await page.goBack().catch((error) => assert.match(error.message, /ERR_CACHE_MISS/));
  await loaded;
  assert.ok(!(await page.content()).includes(secret));
  await page.goto(home);
  assert.equal(await rows(page).count(), 1);
  return secret;
}

async function boardTokens(page) {
  await go(page, "link", "Boards");
  await inspect(page, "boards");
  await go(page, "link", "Roadmap (First)");
  const reader = await create(page, "Another display");
  assert.equal(await status("/boards/b1/meetings", reader, "POST"), 403);
  await go(page, "link", "Done");
  const writer = await create(page, "Importer", () => page.getByLabel("Read and write").check());
  assert.equal(await status("/boards/b1/meetings", writer, "POST"), 200);
  await go(page, "link", "Done");
  await go(page, "link", "Rotate Importer");
  await inspect(page, "rotate");
  await page.getByLabel("The old secret stops working").selectOption("3600");
  await go(page, "button", "Rotate token");
  for (const secret of [writer, await page.locator("#secret").innerText()]) {
    assert.equal(await status("/boards/b1", secret), 200);
  }
  await go(page, "link", "Done");
  assert.match(await text(page), /Expires in 1 hour.*Expires in 3 days/s);
  await inspect(page, "board");
  await page.getByRole("searchbox").fill("DISPLAY");
  await go(page, "button", "Filter");
  assert.equal(await rows(page).count(), 2);
}

async function organizationTokens(page) {
  await go(page, "link", "Organizations");
  await go(page, "link", "First");
  const secret = await create(page, "CI", async () => {
    assert.ok(await page.getByLabel(/enterprise\.delete.*non-delegable/).isDisabled());
    await page.getByRole("checkbox", { name: "boards:read" }).check();
    await page.getByLabel("Chosen boards").check();
    await page.getByLabel("Finance").check();
    await inspect(page, "create");
  });
  assert.deepEqual(
    [await status("/boards/b2", secret), await status("/boards/b1", secret)],
    [200, 404],
  );
  for (const name of [
    "<img src=x onerror=alert(1)>",
    "😀".repeat(80),
    "تقرير \u202e1",
    "w".repeat(80),
  ]) {
    await go(page, "link", "Done");
    await create(page, name, () => page.getByLabel("Read only").check());
  }
  await go(page, "link", "Done");
  assert.match(await text(page), /<img src=x onerror=alert\(1\)>/);
  assert.equal(await page.locator("img").count(), 0);
  await inspect(page, "odd-names");
  await go(page, "link", "Audit log");
  assert.equal(await rows(page).count(), 5);
  await inspect(page, "audit");
}

async function owner() {
  const page = await open();
  await page.goto(home);
  assert.match(await text(page), /signed out.*tollgate login-link/s);
  await inspect(page, "signed-out");
  await page.goto(link);
  await inspect(page, "sign-in");
  const signedIn = page.waitForURL(home);
  await page.keyboard.press("Enter");
  await signedIn;

  const personal = await personalTokens(page);
  await boardTokens(page);
  await organizationTokens(page);
  await go(page, "link", "Service tokens");
  const service = await create(page, "Nightly", () => page.getByLabel("Read only").check());
  assert.equal(await status("/jobs/1", service), 200);

  await go(page, "link", "Account");
  for (let tries = 0; !/ago/.test(await text(page)); tries++) {
    assert.ok(tries < 60, "the last use never showed");
    await sleep(500);
    await page.reload();
  }
  await go(page, "link", "Revoke Laptop scripts");
  assert.match(await page.getByRole("heading").innerText(), /Laptop scripts/);
  await inspect(page, "revoke");
  assert.equal(await status("/boards/b1", personal), 200);
  await go(page, "button", "Revoke token");
  assert.equal(await status("/boards/b1", personal), 401);
  await go(page, "button", "Sign out");
  assert.match(await text(page), /signed out/);
}

// By the app's cookie, and with no JavaScript.
async function viewer() {
  const page = await open({ javaScriptEnabled: false });
  await page.context().addCookies([{ name: "session", value: viewerJwt, url: gateway }]);
  await page.goto(`${home}/boards/b1`);
  assert.ok((await rows(page).count()) >= 4);
  assert.equal(
    await page.getByRole("link", { name: /Create|Rotate|Revoke|Service|Organ/ }).count(),
    0,
  );
  await go(page, "link", "Account");
  const secret = await create(page, "Mine");
  assert.equal(await status("/boards/b1", secret), 200);
  await page.reload();
  assert.equal(await page.locator("#secret").innerText(), secret);
  await page.goto(home);
  assert.equal(await rows(page).count(), 1);
  await go(page, "link", "Revoke Mine");
  await go(page, "button", "Revoke token");
  assert.equal(await status("/boards/b1", secret), 401);
  await go(page, "button", "Sign out");
  assert.match(await text(page), /signed out/);
}

try {
  await owner();
  await viewer();
  assert.deepEqual(complaints, []);
  console.log("done");
} finally {
  await browser.close();
}
