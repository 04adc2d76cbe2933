# Envoy ends TLS and passes the client's certificate on, for certificate-bound tokens:
#
#   trusted_proxies = ["127.0.0.1"]
#   client_certificates.source = "envoy"
#
#   127.0.0.1:8443  Envoy (Claimgate's public_url)    127.0.0.1:8080  Claimgate's listen
#
# With forward-auth, add transport_socket and forward_client_cert_details to envoy.yaml.

static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 8443 }
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates:
                  - certificate_chain: { filename: server.pem }
                    private_key: { filename: server.pem }
                # Envoy asks for a certificate only if it has an authority. The token says which
                # certificate is right, so others are taken too.
                validation_context:
                  trusted_ca: { filename: ca.pem }
                  trust_chain_verification: ACCEPT_UNTRUSTED
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                use_remote_address: true
                # Replaces whatever the caller sent in X-Forwarded-Client-Cert.
                forward_client_cert_details: SANITIZE_SET
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      request_headers_to_remove: [x-forwarded-host]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: claimgate, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: claimgate
      load_assignment:
        cluster_name: claimgate
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8080 } } }
