# Values for charts/tollgate: gateways in front of an app that has its own Service, here "app".
standalone:
  networkPolicy:
    appLabels: { app: app }

config: |
  [server]
  listen = "0.0.0.0:8080"
  admin_listen = "0.0.0.0:9090"
  public_url = "https://app.example.com"
  # Requests keep arriving until every node has seen that the pod is going.
  drain_delay = "5s"
  drain_timeout = "30s"

  [store]
  app = "boards"

  # Without Redis, each replica has its own budget for a token.
  [rate_limit]
  redis_url = "redis://redis:6379"

  [upstreams.app]
  url = "http://app:3000"

  [[routes]]
  path = "/healthz"
  public = true

  [[routes]]
  path = "/api/v1/boards/{boardId}/**"
  read = "boards:read"
  write = "boards:write"
