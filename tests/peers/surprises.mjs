// Does what people do by accident: double clicks, approving twice, changing accounts in another tab.
// Arguments: the gateway's URL, the path of a consent page, and an owner's, a member's and a viewer's JWT.

import assert from "node:assert/strict";
import { launch } from "./chromium.mjs";
import { inspect } from "./inspect.mjs";

const [gateway, consent, owner, member, viewer] = process.argv.slice(2);
const home = `${gateway}/_tollgate/console`;
const browser = await launch();

const become = (page, value) =>
  page.context().addCookies([{ name: "session", value, url: gateway }]);
const text = (page) => page.locator("main").innerText();
const status = async (path, secret) =>
  (await fetch(gateway + path, { headers: { Authorization: `Bearer ${secret}` } })).status;

async function open(jwt, url, options) {
  const page = await (await browser.newContext(options)).newPage();
  await become(page, jwt);
  await page.goto(url);
  return page;
}

async function go(page, role, name) {
  const loaded = page.waitForEvent("load");
  await page.getByRole(role, { name, exact: true }).first().click();
  await loaded;
}

// The first answer is held back until the second click, as on a slow network.
async function doubleClick(page, name) {
  const [arrived, clicked] = [signal(), signal()];
  let posts = 0;
  await page.route("**/*", async (route) => {
    if (route.request().method() !== "POST" || posts++ > 0) return route.continue();
    const response = await route.fetch();
    arrived.resolve();
    await clicked.promise;
    // The browser may have dropped this request for the second.
    await route.fulfill({ response }).catch(() => {});
  });
  const button = page.getByRole("button", { name });
  await button.scrollIntoViewIfNeeded();
  const { x, y } = await button.boundingBox();
  await page.mouse.click(x + 9, y + 9);
  await arrived.promise;
  await page.mouse.click(x + 9, y + 9);
  await new Promise((resolve) => setTimeout(resolve, 300));
  clicked.resolve();
  const secret = await page.locator("#secret").innerText();
  await page.unroute("**/*");
  return { secret, posts };
}

function signal() {
  const made = {};
  made.promise = new Promise((resolve) => Object.assign(made, { resolve }));
  return made;
}

async function doubleClicks(javaScriptEnabled, board) {
  const page = await open(owner, `${home}/boards/${board}/new`, { javaScriptEnabled });
  await page.getByLabel("Name").fill("Twice");
  const old = await doubleClick(page, "Create token");
  assert.equal(await status(`/boards/${board}`, old.secret), 200);
  await go(page, "link", "Done");
  await go(page, "link", "Rotate Twice");
  const { secret, posts } = await doubleClick(page, "Rotate token");
  assert.ok(javaScriptEnabled || posts === 2, `${posts} were sent`);
  assert.equal(await status(`/boards/${board}`, secret), 200);
  assert.equal(await status(`/boards/${board}`, old.secret), 401);
  await go(page, "link", "Done");
  assert.equal(await page.locator("tbody tr").count(), 2);

  await page.getByRole("searchbox").fill(secret);
  await go(page, "button", "Filter");
  assert.ok(!page.url().includes(secret.slice(7, 39)));
  assert.equal(await page.locator("tbody tr").count(), 1);
}

async function consents() {
  const page = await open(owner, gateway + consent);
  await page.getByLabel("Chosen projects").check();
  await page.getByLabel("Roadmap").check();
  await page.getByLabel("Read only").check();
  await go(page, "button", "Approve");
  await page.goto(gateway + consent);
  assert.ok(await page.getByLabel("Chosen projects").isChecked());
  assert.ok(await page.getByLabel("Roadmap").isChecked());
  assert.ok(!(await page.getByLabel("Change documents").isChecked()));
  await inspect(page, "consent-again");
  await become(page, member);
  await go(page, "button", "Approve");
  await inspect(page, "other-account");
  await go(page, "link", "Open the form again");
  assert.match(await text(page), /It acts as\s+member@example.com/);
}

async function onAPhone() {
  const page = await open(viewer, `${home}/new`, { viewport: { width: 375, height: 500 } });
  await page.getByLabel("Name", { exact: true }).fill("Phone");
  await page.getByLabel("Chosen projects").check();
  await go(page, "button", "Create token");
  await page.waitForFunction(() => document.activeElement?.role === "alert");
  const { y } = await page.getByRole("alert").boundingBox();
  assert.ok(y > 0 && y < 470, `the mistake is at ${y}`);
  await page.getByRole("searchbox").fill("team 119");
  const found = page.waitForEvent("load");
  await page.keyboard.press("Enter");
  await found;
  await page.getByLabel("Team 119").check();
  await inspect(page, "find-board");
  await go(page, "button", "Create token");
  assert.match(await text(page), /Projects\s+Team 119/);
  await go(page, "link", "Done");
  await inspect(page, "chosen-boards");
}

async function errors() {
  const page = await open(viewer, `${home}/mistyped`);
  await inspect(page, "mistyped");
  assert.equal((await page.goto(`${gateway}/orgs/o1/boards/b2`)).status(), 404);
  await inspect(page, "app-refusal");
  const asScript = await page.request.get(page.url());
  assert.equal((await asScript.json()).code, "RESOURCE_NOT_FOUND");
  await go(page, "link", "Use another account");
  await go(page, "button", "Sign out now");
  assert.match(await text(page), /You are signed out/);
}

try {
  await doubleClicks(false, "b1");
  await doubleClicks(true, "b2");
  await consents();
  await onAPhone();
  await errors();
  console.log("done");
} finally {
  await browser.close();
}
