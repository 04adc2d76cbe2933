// Goes through the demo's console by keyboard alone, and prints the text of each page.
// It fails on a page that is too wide for a phone, breaks its content policy or loads from elsewhere.
import { launch } from "./chromium.mjs";

/** @type {{link: string, tokenUrl: string, screenshots: string | null}} */
const { link, tokenUrl, screenshots } = JSON.parse(process.argv[2]);
const DESK = { width: 1280, height: 800 };
const MOST_TABS = 60;
const browser = await launch();
const tab = await browser.newPage({ viewport: DESK });
const [seen, faults] = [{}, []];
tab.on("pageerror", (error) => faults.push(error.message));
tab.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
tab.on("request", (request) => new URL(request.url()).origin !== new URL(link).origin && faults.push(request.url()));

/** Presses Tab until what has the focus matches. */
async function reach(/** @type {string} */ selector, /** @type {string} */ text = "") {
  const isThere = ([selector, text]) => document.activeElement.matches(selector) && document.activeElement.textContent.includes(text);
  for (let presses = 0; !(await tab.evaluate(isThere, [selector, text])); presses++) {
    if (presses === MOST_TABS) throw new Error(`the keyboard does not reach ${selector} ${text}`);
    await tab.keyboard.press("Tab");
  }
}

async function enter() {
  await Promise.all([tab.waitForEvent("load"), tab.keyboard.press("Enter")]);
}

async function follow(/** @type {string} */ selector, /** @type {string} */ text = "") {
  await reach(selector, text);
  await enter();
}

async function type(/** @type {string} */ name, /** @type {string} */ text) {
  await reach(`[name=${name}]`);
  await tab.keyboard.insertText(text);
}

async function note(/** @type {string} */ name) {
  const save = (/** @type {string} */ look) => screenshots && tab.screenshot({ path: `${screenshots}/console-${name}-${look}.png`, fullPage: true });
  seen[name] = await tab.locator("main").innerText();
  await save("light");
  await tab.emulateMedia({ colorScheme: "dark" });
  await save("dark");
  await tab.emulateMedia({ colorScheme: "light" });
  await tab.setViewportSize({ width: 360, height: 640 });
  if (await tab.evaluate(() => document.documentElement.scrollWidth > innerWidth)) faults.push(`${name} is too wide`);
  await save("phone");
  await tab.setViewportSize(DESK);
}

async function explain(/** @type {string} */ token) {
  await follow("nav a", "Explain");
  await type("token", token);
  await type("path", "/orgs/acme/reports/q3");
  await tab.keyboard.press("Enter");
  await tab.locator(".pipeline").waitFor();
  if ((await tab.inputValue("[name=token]")) !== token) faults.push("the token has left its field");
}

await tab.goto(link);
await reach("#live a", "trusted");
const counts = await tab.locator(".legend").first().innerText();
await tab.locator(".legend").first().filter({ hasNotText: counts.match(/Allowed [\d,]+/)[0] }).waitFor();
await note("overview");
// The focus has outlasted the update.
await enter();
await note("tenants");
await follow("nav a", "Routes");
await note("routes");
await follow("nav a", "Refusals");
await note("refusals");
await follow("tbody th a");
await note("refusal");

const token = await (await tab.request.get(tokenUrl)).text();
await explain(token);
await note("explain");
await follow("nav a", "Users");
await type("tenant", "acme");
await type("user", "bob");
await enter();
await note("user");
await type("reason", "His laptop was stolen");
await enter();
await note("confirmation");
await follow("button", "Revoke now");
await note("revoked");
await explain(token);
await note("explain-revoked");

await follow("button", "Sign out");
await type("token", "a wrong guess");
await enter();
await note("sign-in");
await browser.close();
if (faults.length) throw new Error(faults.join("\n"));
console.log(JSON.stringify(seen));
