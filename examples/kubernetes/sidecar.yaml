# A gateway in each of the app's pods. Needs Kubernetes 1.30 or later, and secret.yaml.
apiVersion: v1
kind: ConfigMap
metadata:
  # The name ends in a hash of the text, so that each pod keeps the file that it was made for. When
  # you change the text, change the hash wherever it is in this file.
  name: tollgate-sidecar-9d1ae11a1e
immutable: true
data:
  tollgate.toml: |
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
---
# Makes the store current, and lets the sidecars' role serve. Only this pod has the owner's URL.
apiVersion: batch/v1
kind: Job
metadata:
  name: tollgate-migrate-9d1ae11a1e
spec:
  backoffLimit: 2
  # A Job cannot be changed, so it makes way for the next image's.
  ttlSecondsAfterFinished: 300
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: tollgate-config
          configMap: { name: tollgate-sidecar-9d1ae11a1e }
        - name: tollgate-secrets
          secret: { secretName: tollgate, defaultMode: 292 }
        - name: tollgate-owner
          secret: { secretName: tollgate-owner, defaultMode: 292 }
      containers:
        - name: tollgate
          image: tollgate:0.3.0
          args: [migrate, --grant, tollgate_serving]
          env:
            - { name: TOLLGATE_DATABASE_URL_FILE, value: /run/tollgate-owner/database-url }
            - { name: TOLLGATE_MASTER_KEY_FILE, value: /run/tollgate/master-key }
          volumeMounts:
            - { name: tollgate-config, mountPath: /etc/tollgate, readOnly: true }
            - { name: tollgate-secrets, mountPath: /run/tollgate, readOnly: true }
            - { name: tollgate-owner, mountPath: /run/tollgate-owner, readOnly: true }
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { cpu: "1", memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: boards
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: boards }
  template:
    metadata:
      labels: { app: boards }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        prometheus.io/path: /metrics
    spec:
      automountServiceAccountToken: false
      # Longer than the app's preStop and server.drain_timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: tollgate-config
          configMap: { name: tollgate-sidecar-9d1ae11a1e }
        - name: tollgate-secrets
          secret: { secretName: tollgate, defaultMode: 292 } # 0444; only the gateway mounts it
        - name: app
          configMap: { name: example-app }
      initContainers:
        - name: tollgate
          # This makes it a sidecar, which starts before the app and stops after it.
          restartPolicy: Always
          image: tollgate:0.3.0
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          env:
            - { name: TOLLGATE_DATABASE_URL_FILE, value: /run/tollgate/database-url }
            - { name: TOLLGATE_MASTER_KEY_FILE, value: /run/tollgate/master-key }
          volumeMounts:
            # No subPath: such a mount is never updated, so a new password would not be seen.
            - { name: tollgate-config, mountPath: /etc/tollgate, readOnly: true }
            - { name: tollgate-secrets, mountPath: /run/tollgate, readOnly: true }
          startupProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          # Asks clients to reconnect, which takes them to another pod while the app still answers.
          lifecycle:
            preStop:
              exec: { command: [tollgate, drain] }
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { cpu: "1", memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
      containers:
        - name: app
          image: python:3.13-slim
          # On loopback, so that the gateway is the only way in.
          command: [python3, /app/app.py, --host, 127.0.0.1, --port, "3000"]
          volumeMounts:
            - { name: app, mountPath: /app, readOnly: true }
          # The kubelet cannot reach loopback either, so it asks through a public route.
          readinessProbe:
            httpGet: { path: /healthz, port: 8080 }
          # The app's SIGTERM does not wait for the gateway. So it sleeps for longer than the
          # endpoint's removal takes, plus the 2 s in which the gateway closes idle connections.
          lifecycle:
            preStop:
              sleep: { seconds: 10 }
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { cpu: "1", memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: boards
spec:
  selector: { app: boards }
  ports:
    - { name: http, port: 80, targetPort: 8080 }
