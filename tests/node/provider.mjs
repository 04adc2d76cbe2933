// A real OpenID provider on loopback, with refresh tokens that work once.
// Its pages are replaced, since the stock ones load fonts from the internet.
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";

/**
 * @typedef {object} Options
 * @property {string} site The gateway's origin.
 * @property {object} [clientKey] The web client's public key.
 * @property {string} [method] How the web client authenticates.
 * @property {string} [afterLogout] The path on the site that a logout may lead to.
 * @property {number} [firstTokenSeconds] The life of a login's first access token.
 * @property {number} [laterTokenSeconds] The life of those that come by refresh.
 * @property {boolean} [askForName] Shows a login form. Without it, everyone is alice.
 * @property {Record<string, object>} [claims] Further claims for the ID token, by account name.
 * @property {string} [audience] Adds introspection, and the clients `jwt` and `opaque`, which get such tokens for it.
 */
/** @type {Options} */
const options = JSON.parse(process.argv[2]);
const { site, clientKey, method = "client_secret_basic", afterLogout = "/bye" } = options;
const { firstTokenSeconds = 600, laterTokenSeconds = 600, askForName, claims = {}, audience } = options;
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const url = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = await generateKeyPair("RS256", { extractable: true });

const apiClients = (audience ? ["jwt", "opaque"] : []).map((format) => ({
  client_id: format,
  client_secret: "hush",
  redirect_uris: [`${site}/unused`],
}));
const apiFeatures = audience && {
  introspection: { enabled: true },
  resourceIndicators: {
    getResourceServerInfo: (_context, _resource, { clientId }) => ({ audience, scope: "read", accessTokenFormat: clientId }),
  },
};

function accessTokenSeconds({ oidc }) {
  if (oidc.client.clientId !== "web") return 600;
  return oidc.params.grant_type === "refresh_token" ? laterTokenSeconds : firstTokenSeconds;
}

const provider = new Provider(url, {
  clients: [
    {
      client_id: "web",
      ...(method.startsWith("client_secret") && { client_secret: "hush" }),
      token_endpoint_auth_method: method,
      ...(clientKey && { jwks: { keys: [clientKey] } }),
      grant_types: ["authorization_code", "refresh_token"],
      redirect_uris: [`${site}/_auth/callback`],
      post_logout_redirect_uris: [`${site}${afterLogout}`],
      backchannel_logout_uri: `${site}/_auth/backchannel-logout`,
      backchannel_logout_session_required: true,
    },
    ...apiClients,
  ],
  jwks: { keys: [await exportJWK(privateKey)] },
  cookies: { keys: ["made for tests"], long: { sameSite: "lax" } },
  // Only the claims of the scope `openid` go into the ID token.
  claims: { openid: ["sub", ...Object.values(claims).flatMap(Object.keys)], email: ["email"], profile: ["name"] },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, email: `${sub}@example.com`, ...claims[sub] }) }),
  rotateRefreshToken: true,
  ttl: {
    AccessToken: accessTokenSeconds,
    ...Object.fromEntries(["Grant", "IdToken", "Interaction", "RefreshToken", "Session"].map((kind) => [kind, 600])),
  },
  renderError: (context, error) => {
    context.body = error;
  },
  features: {
    ...apiFeatures,
    devInteractions: { enabled: false },
    revocation: { enabled: true },
    backchannelLogout: { enabled: true },
    rpInitiatedLogout: {
      logoutSource: (context, form) => {
        context.body = `${form}<button form="op.logoutForm" name="logout" value="yes">Yes</button>`;
      },
      postLogoutSuccessSource: (context) => {
        context.body = "<p>Logged out</p>";
      },
    },
  },
});

const counts = { logins: 0, refreshes: 0, failures: 0, revoked: 0, backChannel: 0 };
provider.on("grant.success", ({ oidc }) => counts[oidc.params.grant_type === "refresh_token" ? "refreshes" : "logins"]++);
provider.on("grant.error", () => counts.failures++);
provider.on("backchannel.error", () => counts.failures++);
provider.on("grant.revoked", () => counts.revoked++);
provider.on("backchannel.success", () => counts.backChannel++);

const refreshTokens = [];
provider.on("refresh_token.saved", (token) => refreshTokens.push(token));

async function killRefreshTokens(response) {
  await Promise.all(refreshTokens.splice(0).map((token) => token.destroy()));
  response.end();
}

async function tellOfSession(request, response) {
  const { accountId } = await provider.Session.get(provider.app.createContext(request, response));
  response.end(JSON.stringify(accountId !== undefined));
}

async function interact(request, response) {
  const { params, prompt, session } = await provider.interactionDetails(request, response);
  const mustLogIn = !session || prompt.reasons.includes("login_prompt");
  if (askForName && mustLogIn && request.method === "GET") {
    response.setHeader("content-type", "text/html");
    return response.end('<form method="post"><input name="name"><button>Log in</button></form>');
  }
  const accountId = new URLSearchParams(await text(request)).get("name") ?? session?.accountId ?? "alice";
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  if (params.resource) grant.addResourceScope(params.resource, params.scope);
  await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
}

const serve = provider.callback();
server.on("request", (request, response) => {
  if (request.url === "/counts") return response.end(JSON.stringify(counts));
  if (request.url === "/has-session") return tellOfSession(request, response);
  if (request.url === "/kill-refresh-tokens") return killRefreshTokens(response);
  return (request.url.startsWith("/interaction/") ? interact : serve)(request, response);
});
console.log(JSON.stringify({ url }));
