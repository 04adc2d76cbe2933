// Calls the gateway as a real client would: with DPoP, with a refresh token, and following each
// challenge. Prints what it got at each step.
import { setTimeout as sleep } from "node:timers/promises";
import * as oauth from "openid-client";

/** @type {{site: string, provider: string}} */
const { site, provider } = JSON.parse(process.argv[2]);
const client = await oauth.discovery(new URL(provider), "web", undefined, oauth.ClientSecretBasic("hush"), { execute: [oauth.allowInsecureRequests] });
const newKey = async () => oauth.getDPoPHandle(client, await oauth.randomDPoPKeyPair());
const [DPoP, cookies] = [await newKey(), new Map()];

/** @param {Record<string, string>} asked */
async function logIn(asked) {
  const pkceCodeVerifier = oauth.randomPKCECodeVerifier();
  const challenge = { code_challenge: await oauth.calculatePKCECodeChallenge(pkceCodeVerifier), code_challenge_method: "S256" };
  let url = oauth.buildAuthorizationUrl(client, { redirect_uri: `${site}/_auth/callback`, scope: "openid read", ...challenge, ...asked });
  while (url.origin === provider) {
    const answer = await fetch(url, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    if (!answer.headers.has("location")) throw new Error(await answer.text());
    for (const line of answer.headers.getSetCookie()) cookies.set(line.split("=")[0], line.split(";")[0]);
    url = new URL(answer.headers.get("location"), url);
  }
  return oauth.authorizationCodeGrant(client, url, { pkceCodeVerifier }, undefined, { DPoP });
}

let challenged = {};
/** Gives the status, or else the challenge's scheme and error. */
async function call({ access_token }, path, method = "GET", options = { DPoP }) {
  try {
    return (await oauth.fetchProtectedResource(client, access_token, new URL(site + path), method, undefined, undefined, options)).status;
  } catch (failure) {
    if (!(failure instanceof oauth.WWWAuthenticateChallengeError)) throw failure;
    const { scheme, parameters } = failure.cause.find(({ parameters }) => parameters.error);
    challenged = Object.fromEntries(Object.entries(parameters).filter(([name]) => ["acr_values", "max_age"].includes(name)));
    return `${scheme} ${parameters.error}`;
  }
}

const seen = {};
let tokens = await logIn({});
seen.holder = await call(tokens, "/orders/7?a=b");
seen.thiefAsBearer = await call(tokens, "/orders/7", "GET", {});
seen.thiefWithOwnKey = await call(tokens, "/orders/7", "GET", { DPoP: await newKey() });

seen.weakLogin = await call(tokens, "/pay", "POST");
tokens = await logIn({ ...challenged, prompt: "login" });
seen.steppedUp = await call(tokens, "/pay", "POST");

seen.revocation = await call(tokens, "/_auth/grants", "DELETE");
await sleep(2100);
seen.refreshed = await call(await oauth.refreshTokenGrant(client, tokens.refresh_token, undefined, { DPoP }), "/orders/7");
seen.bySingleSignOn = await call(await logIn({}), "/orders/7");
seen.loggedInAgain = await call(await logIn(challenged), "/orders/7");
console.log(JSON.stringify(seen));
