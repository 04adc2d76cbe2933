# Traefik in front, with Claimgate deciding:  [forward_auth] proxy = "traefik"
#
#   127.0.0.1:8000  Traefik (Claimgate's public_url)  127.0.0.1:8080  Claimgate's listen
#   127.0.0.1:3000  your backend                      127.0.0.1:8081  Claimgate's forward_auth.listen
#
# This file is both the static and the dynamic configuration. To try it as it is:
#   cd deploy && traefik --configFile traefik.yaml

global:
  checkNewVersion: false
  sendAnonymousUsage: false
entryPoints:
  web:
    address: 127.0.0.1:8000
providers:
  file:
    filename: traefik.yaml

http:
  routers:
    # Login, logout, keys and metadata.
    claimgate:
      rule: PathPrefix(`/_auth/`) || PathPrefix(`/.well-known/oauth-protected-resource`)
      service: claimgate
    backend:
      rule: PathPrefix(`/`)
      middlewares: [claimgate]
      service: backend
  middlewares:
    claimgate:
      forwardAuth:
        address: http://127.0.0.1:8081
        trustForwardHeader: false
        # Add every header in your upstreams' `headers` and every tenant's `token_header`.
        authResponseHeaders: [Authorization, X-Claimgate-Token, Cookie, X-User]
  services:
    claimgate:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8080
    backend:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
