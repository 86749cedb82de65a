// Starts the Chromium that is on the path, for the browser tests.

import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";

export const tool = createRequire(new URL("../../target/tools/node/", import.meta.url));

export function launch(...more) {
  return tool("playwright-core").chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
      ...more,
    ],
  });
}
