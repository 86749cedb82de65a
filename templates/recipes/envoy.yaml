{%- macro cluster(name, kind, host, port) %}
    - name: {{ name }}
      type: {{ kind }}
      load_assignment:
        cluster_name: {{ name }}
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: "{{ host }}", port_value: {{ port }} }
{%- endmacro -%}
# From `tollgate recipe`. Run it with `envoy -c THIS_FILE.yaml`.
static_resources:
  listeners:
    - address:
        socket_address: { address: "{{ recipe.listen.ip() }}", port_value: {{ recipe.listen.port() }} }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: tollgate
                # It writes X-Forwarded-For.
                use_remote_address: true
                upgrade_configs:
                  - upgrade_type: websocket
                early_header_mutation_extensions:
                  - name: envoy.http.early_header_mutation.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation
                      mutations:
                        - remove: X-Forwarded-For
                        - remove: X-Forwarded-Host
                        - remove: X-Real-Ip
{%- for name in recipe.dropped %}
                        - remove: {{ name }}
{%- endfor %}
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        # Tollgate's own endpoints, console and sign-in.
{%- for own in recipe.own_paths %}
                        - match: { {% if own.has_subpaths %}path_separated_prefix{% else %}path{% endif %}: "{{ own.path }}" }
                          route: { cluster: tollgate_main, timeout: 60s }
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
{%- endfor %}
                        - match: { prefix: "/" }
                          route: { cluster: tollgate_app, timeout: 0s }
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: { code: ServiceUnavailable }
                      # Tollgate must see every header, to refuse those that the app must not get.
                      allowed_headers:
                        patterns:
                          - safe_regex: { regex: ".+" }
                      http_service:
                        server_uri: { uri: "http://{{ recipe.check }}", cluster: tollgate_check, timeout: 15s }
                        authorization_request:
                          headers_to_add:
                            - { key: X-Real-Ip, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%" }
                        authorization_response:
                          # Each takes the place of the client's. Tollgate has the empty ones removed.
                          allowed_upstream_headers:
                            patterns:
{%- for name in recipe.headers %}
                              - { exact: "{{ name }}", ignore_case: true }
{%- endfor %}
                          allowed_client_headers_on_success:
                            patterns:
                              - prefix: x-ratelimit-
                              - prefix: ratelimit
                              - prefix: x-quota-
                              - exact: x-token-expires-at
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                # Envoy drops the body of a 503 from the check.
                local_reply_config:
                  mappers:
                    - filter:
                        and_filter:
                          filters:
                            - response_flag_filter: { flags: [UAEX] }
                            - status_code_filter:
                                comparison: { op: EQ, value: { default_value: 503, runtime_key: tollgate.unavailable } }
                      body_format_override:
                        json_format:
                          error: Service Unavailable
                          code: STORE_UNAVAILABLE
                          message: Access cannot be checked; try again shortly
                          requestId: "%REQ(X-REQUEST-ID)%"
  clusters:
{%- call cluster("tollgate_check", "STATIC", recipe.check.ip(), recipe.check.port()) %}{% endcall %}
      # Envoy adds its own address to a check's X-Forwarded-For. This leaves only the client's.
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http_protocol_options: {} }
          http_filters:
            - name: envoy.filters.http.header_mutation
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                mutations:
                  request_mutations:
                    - append:
                        header: { key: X-Forwarded-For, value: "%REQ(X-Real-Ip)%" }
                        append_action: OVERWRITE_IF_EXISTS_OR_ADD
            - name: envoy.filters.http.upstream_codec
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.http.upstream_codec.v3.UpstreamCodec
{%- call cluster("tollgate_main", "STATIC", recipe.main.ip(), recipe.main.port()) %}{% endcall %}
{%- if recipe.app.is_named() %}
{%- call cluster("tollgate_app", "STRICT_DNS", recipe.app.host, recipe.app.port) %}{% endcall %}
      dns_lookup_family: V4_PREFERRED
{%- else %}
{%- call cluster("tollgate_app", "STATIC", recipe.app.host, recipe.app.port) %}{% endcall %}
{%- endif %}
