// oidc-provider with DPoP, certificate-bound tokens and step-up. Its JWT access tokens say how and
// when the user logged in. Everyone is alice, who gives whatever kind of login is asked for.
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";

/** @type {{site: string}} */
const { site } = JSON.parse(process.argv[2]);
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
const url = `http://127.0.0.1:${server.address().port}`;
const { privateKey } = await generateKeyPair("RS256", { extractable: true });
const client = {
  client_secret: "hush",
  grant_types: ["authorization_code", "refresh_token", "client_credentials"],
  redirect_uris: [`${site}/_auth/callback`],
};

const provider = new Provider(url, {
  clients: [
    { ...client, client_id: "web" },
    { ...client, client_id: "with-certificate", tls_client_certificate_bound_access_tokens: true },
  ],
  jwks: { keys: [await exportJWK(privateKey)] },
  cookies: { keys: ["made for tests"] },
  acrValues: ["password", "mfa"],
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
  issueRefreshToken: () => true,
  ttl: Object.fromEntries(["AccessToken", "ClientCredentials", "Grant", "IdToken", "Interaction", "RefreshToken", "Session"].map((kind) => [kind, 600])),
  extraTokenClaims: ({ oidc: { entities } }) => {
    const source = entities.AuthorizationCode ?? entities.RefreshToken;
    return source && { auth_time: source.authTime, acr: source.acr };
  },
  renderError: (context, error) => {
    context.body = error;
  },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    dPoP: { enabled: true },
    mTLS: {
      enabled: true,
      certificateBoundAccessTokens: true,
      // As behind a proxy that ends TLS.
      getCertificate: (context) => context.get("x-certificate") && new X509Certificate(Buffer.from(context.get("x-certificate"), "base64url")),
    },
    resourceIndicators: {
      defaultResource: () => "urn:api",
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({ audience: "api", scope: "read", accessTokenFormat: "jwt" }),
    },
  },
});

let logins = 0;
async function interact(request, response) {
  const { params, prompt } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId: "alice", clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  grant.addResourceScope("urn:api", "read");
  const result = { consent: { grantId: await grant.save() } };
  if (prompt.name === "login") {
    logins++;
    result.login = { accountId: "alice", acr: params.acr_values ?? "password" };
  }
  await provider.interactionFinished(request, response, result);
}

const serve = provider.callback();
server.on("request", (request, response) => {
  if (request.url === "/logins") return response.end(JSON.stringify(logins));
  return (request.url.startsWith("/interaction/") ? interact : serve)(request, response);
});
console.log(JSON.stringify({ url }));
