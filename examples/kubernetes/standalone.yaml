# Gateways in front of an app that has its own Service, here "app". Needs secret.yaml.
apiVersion: v1
kind: ConfigMap
metadata:
  # The name ends in a hash of the text, so that each pod keeps the file that it was made for. When
  # you change the text, change the hash wherever it is in this file.
  name: tollgate-a6439b15a6
immutable: true
data:
  tollgate.toml: |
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
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tollgate
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: tollgate }
  template:
    metadata:
      labels: { app: tollgate }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        prometheus.io/path: /metrics
    spec:
      automountServiceAccountToken: false
      # Longer than server.drain_delay and server.drain_timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      volumes:
        - name: tollgate-config
          configMap: { name: tollgate-a6439b15a6 }
        - name: tollgate-secrets
          secret: { secretName: tollgate, defaultMode: 288 } # 0440
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: tollgate }
      containers:
        - name: tollgate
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
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { cpu: "2", memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: tollgate
spec:
  type: ClusterIP
  selector: { app: tollgate }
  ports:
    - { name: http, port: 80, targetPort: 8080 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tollgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tollgate }
---
# The app believes any identity header that reaches it, so only the gateways may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: app-only-through-tollgate
spec:
  podSelector:
    matchLabels: { app: app }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { app: tollgate }
