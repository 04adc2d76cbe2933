// Runs the demo, and saves a picture of its console:  node screenshot.mjs BINARY FILE
import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { launch } from "./chromium.mjs";

const [binary, path] = process.argv.slice(2);
const TRAFFIC_MILLISECONDS = 181_000;
const demo = spawn(binary, ["demo"], { stdio: ["ignore", "pipe", "inherit"] });

/** @returns {Promise<string>} */
async function consoleLink() {
  for await (const line of createInterface({ input: demo.stdout })) {
    if (line.includes("/console")) return line.trim();
  }
  throw new Error("the demo printed no link to its console");
}

try {
  const link = await consoleLink();
  await sleep(TRAFFIC_MILLISECONDS);
  const browser = await launch();
  const tab = await browser.newPage({ viewport: { width: 1280, height: 600 }, bypassCSP: true });
  await tab.goto(link);
  // The row of cards would show the demo's temporary folder.
  await tab.screenshot({ path, style: ".thirds { display: none }", fullPage: true });
  await browser.close();
} finally {
  demo.kill();
}
