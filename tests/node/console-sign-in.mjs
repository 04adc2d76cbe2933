// Signs in to the console with scripts turned off, then submits a form of a backend on the same host.
import { launch } from "./chromium.mjs";

/** @type {{admin: string, site: string, adminToken: string, token: string}} */
const { admin, site, adminToken, token } = JSON.parse(process.argv[2]);
const browser = await launch();
const tab = await browser.newPage({ javaScriptEnabled: false });

/** Gives the text of the page that follows. */
async function press(/** @type {string} */ name) {
  await Promise.all([tab.waitForEvent("load"), tab.getByRole("button", { name }).press("Enter")]);
  return tab.locator("main").innerText();
}

await tab.goto(`${admin}/console/explain?path=/orders/7`);
await tab.getByLabel("Admin token").fill(adminToken);
await press("Sign in");
await tab.getByLabel("Token", { exact: true }).fill(token);
const explained = await press("Explain");
await tab.goto(`${site}/console`);
const forged = await press("Win");
await browser.close();
console.log(JSON.stringify({ explained, forged }));
