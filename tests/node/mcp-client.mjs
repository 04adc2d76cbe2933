// The official SDK's client. Given only a server's URL, it logs in, calls, and calls again once its token has expired.
import { setTimeout } from "node:timers/promises";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { SSEClientTransport } from "@modelcontextprotocol/sdk/client/sse.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { decodeJwt } from "jose";

/** @type {{url: string}} */
const { url } = JSON.parse(process.argv[2]);
const redirectUrl = "http://127.0.0.1/callback";
const kept = { logins: 0, accessTokens: [] };

/** Follows the provider's redirects as a browser would, up to the client's own URL.
 * @param {URL} start */
async function logIn(start) {
  const cookies = new Map();
  let at = start;
  while (!at.href.startsWith(redirectUrl)) {
    const answer = await fetch(at, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    for (const cookie of answer.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    if (!answer.headers.has("location")) throw new Error(await answer.text());
    at = new URL(answer.headers.get("location"), at);
  }
  if (!at.searchParams.has("code")) throw new Error(at.search);
  Object.assign(kept, { code: at.searchParams.get("code"), logins: kept.logins + 1 });
}

const authProvider = {
  redirectUrl,
  clientMetadata: { redirect_uris: [redirectUrl], grant_types: ["authorization_code", "refresh_token"], token_endpoint_auth_method: "none" },
  clientInformation: () => kept.client,
  saveClientInformation: (client) => Object.assign(kept, { client }),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => Object.assign(kept, { tokens }).accessTokens.push(decodeJwt(tokens.access_token)),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => Object.assign(kept, { verifier }),
  redirectToAuthorization: logIn,
};
const Transport = url.endsWith("/sse") ? SSEClientTransport : StreamableHTTPClientTransport;
const newClient = () => new Client({ name: "test", version: "1" });

const first = new Transport(new URL(url), { authProvider });
await newClient()
  .connect(first)
  .catch((error) => {
    if (!(error instanceof UnauthorizedError)) throw error;
  });
await first.finishAuth(kept.code);

const client = newClient();
await client.connect(new Transport(new URL(url), { authProvider }));
const call = async () => (await client.callTool({ name: "whoami" })).content[0].text;
const calls = [await call()];
const { aud, scope, exp } = kept.accessTokens.at(-1);
await setTimeout(exp * 1000 - Date.now() + 1500);
calls.push(await call());
await client.close();
console.log(JSON.stringify({ calls, aud, scope, logins: kept.logins, refreshed: kept.accessTokens.at(-1).exp > exp }));
