# From `tollgate recipe`. It is for Traefik's file provider:
#   traefik --entrypoints.web.address={{ recipe.listen }} --providers.file.filename=THIS_FILE.yaml
http:
  routers:
    # Tollgate's own endpoints, console and sign-in.
    tollgate-own:
      rule: 'PathRegexp(`{{ recipe.own_paths_pattern() }}`)'
      priority: 3
      service: tollgate-main
    # Traefik keeps Upgrade from the check, which knows a WebSocket by its key.
    tollgate-sockets:
      rule: 'Method(`GET`) && HeaderRegexp(`Upgrade`, `(?i)^websocket$`) && HeaderRegexp(`Sec-WebSocket-Key`, `.`)'
      priority: 2
      middlewares: [tollgate-socket, tollgate-drop, tollgate-check]
      service: tollgate-app
    tollgate-app:
      rule: 'PathPrefix(`/`)'
      priority: 1
      middlewares: [tollgate-no-tunnel, tollgate-drop, tollgate-check]
      service: tollgate-app

  middlewares:
    tollgate-socket:
      headers:
        customRequestHeaders:
          Upgrade: websocket
    # Any other tunnel would carry requests past the check.
    tollgate-no-tunnel:
      headers:
        customRequestHeaders:
          Upgrade: ""
    tollgate-drop:
      headers:
        customRequestHeaders:
{%- for name in recipe.dropped %}
          {{ name }}: ""
{%- endfor %}
    # It must come before any middleware that changes the path.
    tollgate-check:
      forwardAuth:
        address: "http://{{ recipe.check }}/"
        trustForwardHeader: false
        # Each takes the place of the client's.
        authResponseHeaders:
{%- for name in recipe.headers %}
          - "{{ name }}"
{%- endfor %}

  services:
    tollgate-main:
      loadBalancer:
        servers:
          - url: "http://{{ recipe.main }}"
    tollgate-app:
      loadBalancer:
        servers:
          - url: "http://{{ recipe.app }}"
