# The shape of the Secret that both set-ups read. The key here is too short on purpose, so that a
# gateway refuses to start with it. Make one with `openssl rand -hex 32`.
apiVersion: v1
kind: Secret
metadata:
  name: tollgate
stringData:
  database-url: postgres://tollgate:replace-me@postgres/tollgate
  master-key: replace-me
---
# Only for the sidecar's `migrate` job. The URL above is then that of the role tollgate_serving.
apiVersion: v1
kind: Secret
metadata:
  name: tollgate-owner
stringData:
  database-url: postgres://tollgate:replace-me@postgres/tollgate
