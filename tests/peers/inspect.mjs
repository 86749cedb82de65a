// Has axe-core look at a page. With SCREENSHOTS set to a folder, it also saves the page wide and
// narrow, light and dark.

import assert from "node:assert/strict";
import { tool } from "./chromium.mjs";

// Controls that are too low for a finger. A link within a sentence is not one.
function smallTargets() {
  const controls = "button, .button, select, summary, .choice, .tabs a, .actions a, .places li > a";
  const isSmall = ({ offsetHeight }) => offsetHeight > 0 && offsetHeight < 44;
  return [...document.querySelectorAll(controls)].filter(isSmall).map((it) => it.outerHTML);
}

export async function inspect(page, name) {
  await page.waitForLoadState();
  await page.evaluate(tool("axe-core").source);
  const looks = [
    [1200, "light"],
    [375, "dark"],
    [375, "light"],
    [1200, "dark"],
  ];
  for (const [width, colorScheme] of looks.slice(0, process.env.SCREENSHOTS ? 4 : 2)) {
    await page.setViewportSize({ width, height: 500 });
    await page.emulateMedia({ colorScheme });
    const { violations } = await page.evaluate(() => axe.run({ preload: false }));
    const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
    assert.deepEqual(
      serious.map(({ id, nodes }) => [name, id, nodes[0].html]),
      [],
    );
    const used = await page.evaluate(() => document.documentElement.scrollWidth);
    assert.ok(used <= width, `${name} is ${used} px wide on a screen of ${width}`);
    if (width < 600) assert.deepEqual([name, await page.evaluate(smallTargets)], [name, []]);
    if (process.env.SCREENSHOTS) {
      const path = `${process.env.SCREENSHOTS}/${name}-${width}-${colorScheme}.png`;
      await page.screenshot({ path, fullPage: true });
    }
  }
}
