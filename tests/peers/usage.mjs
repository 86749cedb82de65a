// Looks at a token's usage, and at the pages that carry the app's own words.
// Arguments: the gateway's URL, an owner's JWT and the path of a consent page.

import assert from "node:assert/strict";
import { launch } from "./chromium.mjs";
import { inspect } from "./inspect.mjs";

const [gateway, jwt, consent] = process.argv.slice(2);
const browser = await launch();
try {
  const context = await browser.newContext();
  await context.addCookies([{ name: "session", value: jwt, url: gateway }]);
  const page = await context.newPage();

  await page.goto(`${gateway}/_tollgate/console`);
  await page.getByRole("link", { name: "Projects" }).click();
  await page.getByRole("link", { name: "Roadmap" }).click();
  await page.getByRole("img", { name: /Requests in 30 days: \d+/ }).waitFor();
  await inspect(page, "usage-list");

  await page.getByRole("link", { name: "test", exact: true }).click();
  await page.getByRole("img", { name: /Requests by day/ }).waitFor();
  assert.equal(await page.getByRole("table").getByRole("row").count(), 91);
  assert.equal(await page.locator("rect.limited").count(), 1);
  assert.match(await page.locator("main").innerText(), /90 limited.*60 a minute/s);
  const unused = await page.locator(".unused").innerText();
  assert.ok(unused.includes("Change documents") && !unused.includes("boards:read"), unused);
  await inspect(page, "usage-token");

  await page.goto(gateway + consent);
  await page.getByLabel("See your <b>projects</b>").waitFor();
  await inspect(page, "usage-consent");
} finally {
  await browser.close();
}
console.log("done");
