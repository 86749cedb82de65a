# The example app behind a gateway, with Postgres and Redis. docs/deployment.md has the commands.
name: tollgate-example

services:
  gateway:
    build: ../..
    # Only the gateway is published: the app believes any identity header that reaches it.
    ports: ["127.0.0.1:8080:8080"]
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      TOLLGATE_MASTER_KEY: ${TOLLGATE_MASTER_KEY:?set it in .env}
    volumes:
      # The folder, since a mounted file misses an edit that replaces it.
      - ./config:/etc/tollgate:ro
      - ../boards/directory.toml:/directory.toml:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than server.drain_timeout.
    stop_grace_period: 35s
    restart: unless-stopped
    depends_on:
      app: { condition: service_started }
      postgres: { condition: service_healthy }
      redis: { condition: service_started }

  app:
    image: python:3.13-slim
    command: [python3, /app.py, --host, 0.0.0.0, --port, "3000"]
    volumes: ["../app.py:/app.py:ro"]
    user: "65532:65532"
    read_only: true
    init: true

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: tollgate
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, tollgate]
      interval: 2s
      retries: 30

  redis:
    image: redis:7
    # It holds only rate-limit budgets, which are not worth saving.
    command: [redis-server, --save, ""]

volumes:
  postgres:
