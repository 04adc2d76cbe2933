// Walks from each of the gateway's pages to a login or a logout, at a phone's width.
// Prints the status and heading of each page on the way.
import { launch } from "./chromium.mjs";

/** @type {{site: string, screenshots?: string}} */
const { site, screenshots } = JSON.parse(process.argv[2]);
const PHONE = { width: 360, height: 640 };
const browser = await launch();
const tab = await browser.newPage({ viewport: PHONE });
const seen = [];

/** @param {string} label */
async function click(label) {
  await Promise.all([tab.waitForEvent("load"), tab.getByText(label, { exact: true }).click()]);
}

/** @param {string} name */
async function logInAs(name) {
  await tab.fill("input", name);
  await click("Log in");
}

async function note() {
  const heading = await tab.locator("h1").textContent();
  const status = await tab.evaluate(() => performance.getEntriesByType("navigation")[0].responseStatus);
  if (await tab.evaluate(() => document.documentElement.scrollWidth > innerWidth)) throw new Error(`${heading} is too wide`);
  seen.push(`${status} ${heading}`);
  if (!screenshots) return;
  await tab.screenshot({ path: `${screenshots}/${seen.length}-phone.png` });
  await tab.setViewportSize({ width: 1000, height: 640 });
  await tab.emulateMedia({ colorScheme: "dark" });
  await tab.screenshot({ path: `${screenshots}/${seen.length}-dark.png` });
  await tab.setViewportSize(PHONE);
  await tab.emulateMedia({ colorScheme: "light" });
}

await tab.goto(`${site}/admin`);
await logInAs(`a-stranger-with-a-${"very".repeat(10)}-long-name`);
await note();
await click("Log that account out");
await click("Yes");
await note();

await tab.goto(`${site}/admin`);
await logInAs("stranger");
await note();
await click("Use another account");
await logInAs("alice");
await note();
await click("Use another account");
await logInAs("admin");
await note();

await tab.goto(`${site}/_auth/nowhere`);
await note();
await tab.goto(`${site}/gone`);
await note();
await click("Try again");
await note();
await click("Log out");
await note();
await click("Log out");
await click("Yes");
await note();

const toProvider = await tab.request.get(`${site}/_auth/login`, { maxRedirects: 0 });
const state = new URL(toProvider.headers().location).searchParams.get("state");
for (const path of ["logout", "me", `callback?state=${state}&error=access_denied`, "callback?state=stale"]) {
  await tab.goto(`${site}/_auth/${path}`);
  await note();
}
await click("Try again");
await logInAs("alice");
await note();

await browser.close();
console.log(JSON.stringify(seen));
