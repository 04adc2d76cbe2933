# Envoy in front, with Claimgate deciding:  [forward_auth] proxy = "envoy"
#
#   127.0.0.1:8000  Envoy (Claimgate's public_url)    127.0.0.1:8080  Claimgate's listen
#   127.0.0.1:3000  your backend                      127.0.0.1:8081  Claimgate's forward_auth.listen
#
# To try it as it is:  envoy -c deploy/envoy.yaml

static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # Adds the caller's real address to X-Forwarded-For.
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        # Login, logout, keys and metadata.
                        - match:
                            safe_regex: { regex: '/(_auth/|\.well-known/oauth-protected-resource).*' }
                          route: { cluster: claimgate, timeout: 60s }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: { prefix: / }
                          route: { cluster: backend }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: { code: ServiceUnavailable }
                      # Claimgate must see every header that the backend would.
                      allowed_headers:
                        patterns: [{ safe_regex: { regex: ".*" } }]
                      http_service:
                        # No path_prefix: Claimgate takes the path as the original one.
                        server_uri: { uri: claimgate, cluster: claimgate_decisions, timeout: 15s }
                        authorization_response:
                          # Add every header in your upstreams' `headers` and every tenant's `token_header`.
                          allowed_upstream_headers:
                            patterns: [{ exact: authorization }, { exact: x-claimgate-token }, { exact: cookie }, { exact: x-user }]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: backend
      load_assignment:
        cluster_name: backend
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 3000 } } }
    - name: claimgate
      load_assignment:
        cluster_name: claimgate
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8080 } } }
    - name: claimgate_decisions
      load_assignment:
        cluster_name: claimgate_decisions
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8081 } } }
