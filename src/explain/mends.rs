//! What an operator can do about each kind of refusal.

use crate::refusal::Code;

/// For a refusal at the callback, where no route has decided anything.
pub fn mend_for_login(code: Code) -> &'static str {
    match code {
        Code::Forbidden => {
            "The user cancelled, or the provider does not let them use this client. Check their assignment there."
        }
        Code::AudienceMismatch => "The ID token must be for the tenant's `login.client_id`.",
        Code::RequestInvalid => {
            "Have the user start again. If it keeps failing, make `public_url` what their address bar shows, and allow cookies."
        }
        other => mend_for(other),
    }
}

pub fn mend_for(code: Code) -> &'static str {
    match code {
        Code::RequestInvalid => {
            "The request itself is wrong, as the cause says. If it was a login, have the user start it again."
        }
        Code::PathAmbiguous => {
            "Have the client send the path as the route spells it. If the application needs such paths, set `verbatim_path` on the route."
        }
        Code::RouteUnknown => {
            "Compare the path and host with the routes. A route that ends in `{*rest}` takes all below it."
        }
        Code::MethodNotAllowed => {
            "Add the method to the route's `methods`, or give it a route of its own."
        }
        Code::BodyTooLarge => "Raise the route's `max_body`, or have the client send less.",
        Code::TokenMissing => {
            "Have the client send `Authorization: Bearer`, or log in. If its token is elsewhere, name the place in the route's `token_from`."
        }
        Code::TokenMalformed => {
            "Have the client send the whole access token. An opaque token needs `introspection` on its tenant."
        }
        Code::TokenExpired => {
            "Have the client get a new token. If new ones fail too, compare this machine's clock with the provider's."
        }
        Code::TokenNotYetValid => {
            "Compare this machine's clock with the provider's, or raise the tenant's `clock_skew`."
        }
        Code::TokenRevoked => {
            "The user must log in again. The audit log says who revoked them, and why."
        }
        Code::IssuerUnknown => {
            "Give a tenant this token's `iss` as its `issuer`, letter for letter. If it fits a template, add its value to `allowed`."
        }
        Code::AudienceMismatch => {
            "Have the client ask for a token for this API. Add the token's `aud` to `audience` only if it names this API alone."
        }
        Code::KeyUnknown => {
            "Compare the token's `kid` with the tenant's keys. A key that the provider has just added is fetched within seconds."
        }
        Code::SignatureInvalid => {
            "The token was changed on its way, or is signed with a key or secret that the tenant does not have."
        }
        Code::ClaimInvalid => {
            "Have the provider issue the claim as the tenant expects it, or change the tenant's `require` or `claims`."
        }
        Code::ProofInvalid => {
            "Have the client send a new DPoP proof with each request, for the URL under `public_url`, or its certificate."
        }
        Code::AuthenticationInsufficient => {
            "The user must log in again as the route's `step_up` demands, and the provider must put that into the token."
        }
        Code::Forbidden => {
            "Give the user a role, group or scope that the route admits, or change the route's `allow`, `tenants` or policies."
        }
        Code::GroupsUnresolved => {
            "Tell the tenant's `claims` where the groups are. If Entra leaves them out of the token, set `graph`."
        }
        Code::CrossSiteRequest => {
            "If the calling page is yours, add its origin to `trusted_origins`. Behind a proxy, check `public_url`."
        }
        Code::RateLimited => {
            "Have the client wait as `Retry-After` says, or raise the limit in `rate_limits`."
        }
        Code::UpstreamUnreachable => {
            "Check that the backend runs at the upstream's `url`. It must speak HTTP/1.1, or HTTP/2 with `http2`."
        }
        Code::UpstreamTimeout => {
            "Find out why the backend is slow, or raise the route's `timeout`."
        }
        Code::KeysUnavailable => {
            "The provider's keys cannot be fetched. `claimgate check` says why, and so does the console's list of tenants."
        }
        Code::StoreUnavailable => {
            "Bring the store back. Requests pass again as soon as the revocations are current."
        }
        Code::ProviderUnavailable => {
            "The provider failed or refused the gateway's call. Check that it is up, and the client id and secret that the gateway uses there."
        }
        Code::Overloaded => {
            "Raise `limits.requests` or `limits.connections`, or add a replica. A slow backend fills them too."
        }
    }
}
