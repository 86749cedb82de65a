app:
  image: python:3.13-slim

tollgate:
  mode: sidecar
  fullnameOverride: tollgate-sidecar
  # The sidecars' role can only serve. The job alone has the owner's URL.
  migrate:
    enabled: true
    grant: tollgate_serving
    existingSecret: { name: tollgate-owner }
  sidecar:
    appLabels: { app: boards }
  config: |
    [server]
    listen = "0.0.0.0:8080"
    admin_listen = "0.0.0.0:9090"
    public_url = "https://app.example.com"
    drain_timeout = "30s"

    [store]
    app = "boards"
    # Small, since every pod has its own.
    max_connections = 2

    [upstreams.app]
    url = "http://127.0.0.1:3000"

    [[routes]]
    path = "/healthz"
    public = true

    [[routes]]
    path = "/api/v1/boards/{boardId}/**"
    read = "boards:read"
    write = "boards:write"
