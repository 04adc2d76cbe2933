// A small transmitter of Shared Signals, which sends the shapes that providers document.
// POST /send with { shape, sub, site } pushes one to the site or, without a site, queues it for /poll.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { exportJWK, generateKeyPair, SignJWT } from "jose";

/** @type {{audience: string}} */
const { audience } = JSON.parse(process.argv[2]);
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const url = `http://127.0.0.1:${server.address().port}`;
const { privateKey, publicKey } = await generateKeyPair("RS256");
const waiting = new Map();

const type = (family, name) => `https://schemas.openid.net/secevent/${family}/event-type/${name}`;
const sessionRevoked = type("caep", "session-revoked");
const user = (sub) => ({ format: "iss_sub", iss: url, sub });
const byEmail = (sub) => ({ format: "email", email: `${sub}@example.com` });
const inSession = (person, id) => ({ format: "complex", user: person, session: { format: "opaque", id } });

/** @type {Record<string, (sub: string) => {typ?: string, claims: object}>} */
const SHAPES = {
  final: (sub) => ({ typ: "secevent+jwt", claims: { sub_id: user(sub), events: { [type("risc", "account-disabled")]: {} } } }),
  okta: (sub) => ({
    typ: "secevent+jwt",
    claims: { events: { [sessionRevoked]: { subject: { user: user(sub) }, event_timestamp: Date.now() } } },
  }),
  google: (sub) => ({
    claims: { iss: `${url}/`, events: { [type("risc", "sessions-revoked")]: { subject: { subject_type: "iss-sub", iss: `${url}/`, sub } } } },
  }),
  keycloak: (sub) => ({ typ: "secevent+jwt", claims: { sub_id: inSession(user(sub), `${sub}-1`), events: { [sessionRevoked]: {} } } }),
  "keycloak-all": (sub) => ({ typ: "secevent+jwt", claims: { sub_id: inSession(user(sub), "ALL"), events: { [sessionRevoked]: {} } } }),
  authentik: (sub) => ({ typ: "JWT", claims: { sub_id: inSession(byEmail(sub), `${sub}-1`), events: { [sessionRevoked]: {} } } }),
};

/** @param {{typ?: string, claims: object}} shape */
function sign({ typ, claims }, jti = randomUUID()) {
  return new SignJWT({ iss: url, aud: audience, jti, ...claims }).setProtectedHeader({ alg: "RS256", kid: "k", typ }).setIssuedAt().sign(privateKey);
}

/** @param {{shape: string, sub: string, site: string | null}} order */
async function send({ shape, sub, site }) {
  if (shape === "universal-logout") {
    const aud = `${site}/_auth/global-token-revocation/acme`;
    const token = await sign({ typ: "global-token-revocation+jwt", claims: { aud, sub: "app", exp: Math.floor(Date.now() / 1000) + 300 } });
    return post(aud, 204, { authorization: `Bearer ${token}`, "content-type": "application/json" }, JSON.stringify({ sub_id: byEmail(sub) }));
  }
  const jti = randomUUID();
  const token = await sign(SHAPES[shape](sub), jti);
  if (site) return post(`${site}/_auth/signals/acme`, 202, { "content-type": "application/secevent+jwt" }, token);
  waiting.set(jti, token);
  return true;
}

async function post(target, status, headers, body) {
  const answer = await fetch(target, { method: "POST", headers, body });
  if (answer.status !== status) throw new Error(`${answer.status} ${await answer.text()}`);
  return true;
}

async function poll(request) {
  if (request.headers.authorization !== "Bearer poll-token") throw new Error("the poll has no token");
  for (const jti of (await json(request)).ack ?? []) waiting.delete(jti);
  return { sets: Object.fromEntries(waiting), moreAvailable: false };
}

const ANSWERS = {
  "/.well-known/ssf-configuration": () => ({ issuer: url, jwks_uri: `${url}/keys` }),
  "/keys": async () => ({ keys: [{ ...(await exportJWK(publicKey)), kid: "k" }] }),
  "/send": async (request) => send(await json(request)),
  "/poll": poll,
  "/waiting": () => waiting.size,
};
server.on("request", async (request, response) => {
  try {
    response.end(JSON.stringify(await ANSWERS[request.url](request)));
  } catch (error) {
    response.writeHead(500).end(String(error));
  }
});
console.log(JSON.stringify({ url }));
