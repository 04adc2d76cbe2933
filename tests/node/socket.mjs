// Opens WebSockets from a page in Chromium, with a token as a subprotocol.
import { launch } from "./chromium.mjs";

/** @type {{gateway: string, token: string}} */
const { gateway, token } = JSON.parse(process.argv[2]);
const browser = await launch();
const page = await browser.newPage();
await page.goto(gateway);

/** @param {string} offered */
function echo(offered) {
  return new Promise((resolve) => {
    const socket = new WebSocket(`ws://${location.host}/socket`, ["bearer", offered]);
    socket.onopen = () => socket.send("hello");
    socket.onmessage = ({ data }) => resolve([socket.protocol, data]);
    socket.onerror = () => resolve("refused");
  });
}

console.log(JSON.stringify({ withToken: await page.evaluate(echo, token), withBadToken: await page.evaluate(echo, "bad") }));
await browser.close();
