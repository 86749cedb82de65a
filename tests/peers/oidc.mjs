// Signs in through a real OpenID provider, in Chromium. Arguments: the provider's port, the
// gateway's URL, the admin listener's URL and its key.

import assert from "node:assert/strict";
import { launch, tool } from "./chromium.mjs";
import { inspect } from "./inspect.mjs";

const [port, gateway, admin, adminKey] = process.argv.slice(2);
const { default: Provider } = await import(tool.resolve("oidc-provider"));
console.info = () => {};

const groups = { "user-1": ["admins"] };
const provider = new Provider(`http://localhost:${port}`, {
  clients: [
    {
      client_id: "tollgate",
      client_secret: "a secret: with + and %",
      redirect_uris: [`${gateway}/_tollgate/oidc/callback`],
    },
  ],
  claims: { email: ["email", "email_verified"], profile: ["name", "groups", "hd"] },
  pkce: { required: () => true },
  findAccount: (_, id) => ({
    accountId: id,
    claims: () => ({
      sub: id,
      email: `${id}@example.com`,
      email_verified: true,
      name: `<b>${id}</b>`,
      groups: groups[id] ?? [],
      hd: id === "stranger" ? "other.example" : "example.com",
    }),
  }),
});
const server = provider.listen(Number(port), "127.0.0.1");

const operator = async (method, path, body) => {
  const headers = { Authorization: `Bearer ${adminKey}` };
  return (await fetch(admin + path, { method, headers, body: JSON.stringify(body) })).json();
};
const echo = async (page) => JSON.parse(await page.locator("pre").textContent());

async function signIn(page, user, asksConsent = true) {
  await page.fill("[name=login]", user);
  await page.fill("[name=password]", "any");
  await page.click("button[type=submit]");
  if (asksConsent) await page.getByRole("button", { name: "Continue" }).click();
  await page.waitForURL(`${gateway}/**`);
}

const browser = await launch();
try {
  // Two tabs begin at once, and each comes back to its own page.
  const context = await browser.newContext();
  const [first, second] = [await context.newPage(), await context.newPage()];
  const long = `/wiki/b?${"x".repeat(6000)}`;
  await Promise.all([first.goto(`${gateway}/wiki/a?x=1&y=%2F#part`), second.goto(gateway + long)]);
  await signIn(first, "user-1");
  const { target, headers } = await echo(first);
  assert.equal(target, "/wiki/a?x=1&y=%2F");
  assert.equal(new URL(first.url()).hash, "#part");
  assert.deepEqual(headers["x-tollgate-auth-type"], ["session"]);
  assert.deepEqual(headers["x-tollgate-user-id"], ["sso:user-1"]);
  assert.deepEqual(headers["x-tollgate-email"], ["user-1@example.com"]);
  assert.equal(headers.cookie, undefined);
  await signIn(second, "user-1", false);
  assert.equal((await echo(second)).target, long);
  await second.goto(`${gateway}/wiki/b`);
  assert.equal((await operator("GET", "/v1/users/sso:user-1")).role, "admin");

  // The same session makes a token in the console, and that works on the same route.
  await first.goto(`${gateway}/_tollgate/console/new`);
  assert.equal(await first.locator(".user bdi").textContent(), "<b>user-1</b>");
  await first.getByLabel("Name").fill("From SSO");
  await first.getByRole("button", { name: "Create token" }).click();
  const bearer = { Authorization: `Bearer ${await first.locator("#secret").textContent()}` };
  assert.equal((await fetch(`${gateway}/wiki/a`, { headers: bearer })).status, 200);

  // Signing out stays signed out, and the next sign-in takes the role anew.
  await first.goto(`${gateway}/_tollgate/console/logout`);
  await inspect(first, "sign-out");
  await first.getByRole("button", { name: "Sign out now" }).click();
  await first.getByRole("link", { name: "sign out there too" }).waitFor();
  await inspect(first, "signed-out");
  assert.equal(await second.evaluate(async () => (await fetch("/wiki/b")).status), 401);
  groups["user-1"] = [];
  await second.reload();
  assert.equal((await echo(second)).target, "/wiki/b");
  assert.equal((await operator("GET", "/v1/users/sso:user-1")).role, "member");

  await operator("PUT", "/v1/users/sso:user-1", { status: "suspended" });
  const callback = second.waitForResponse(/oidc\/callback/);
  await second.reload();
  assert.equal((await callback).status(), 403);
  await second.getByText("suspended").waitFor();

  const other = await (await browser.newContext()).newPage();
  await other.goto(`${gateway}/_tollgate/console`);
  await signIn(other, "stranger");
  assert.match(await other.content(), /not allowed to sign in/);
  await inspect(other, "sign-in-refused");
  await other.getByRole("link", { name: "Sign in as someone else" }).click();
  await other.locator("[name=login]").waitFor();

  const plain = await (await browser.newContext({ javaScriptEnabled: false })).newPage();
  await plain.goto(`${gateway}/wiki/c?d=1`);
  await signIn(plain, "user-2");
  assert.equal((await echo(plain)).target, "/wiki/c?d=1");
  console.log("done");
} finally {
  await browser.close();
  server.close();
  server.closeAllConnections();
}
