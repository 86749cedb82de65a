# "standalone" runs gateways behind a Service. "sidecar" runs none: your own chart includes the
# templates "tollgate.sidecar" and "tollgate.volumes" in its pod.
mode: standalone

# Required: the text of tollgate.toml, as from `--set-file config=tollgate.toml`. The chart reads its
# ports from it. It goes into a ConfigMap, so write a secret as ${NAME}, and set NAME in `env`.
config: ""

# The default is RELEASE-tollgate, or "tollgate" in a release of that name.
fullnameOverride: ""

image:
  # No image is published. Build one, and name your own registry here.
  repository: tollgate
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: ""

# A Secret in the release's namespace. The chart never makes one.
existingSecret:
  name: tollgate
  # The key that holds each value. The last two are off while they are empty.
  keys:
    databaseUrl: database-url
    masterKey: master-key
    adminKey: ""
    previousMasterKeys: ""

# Added to the gateway's container and its pod, in Kubernetes's own form.
env: []
volumes: []
volumeMounts: []

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

standalone:
  replicas: 3
  resources:
    requests: { cpu: 250m, memory: 128Mi }
    limits: { cpu: "2", memory: 512Mi }
  # Replace the pods when `config` changes. If false, gateways reload it, and the keys that need a
  # restart wait for one.
  restartOnConfigChange: true
  # Must be longer than server.drain_delay and server.drain_timeout together.
  terminationGracePeriodSeconds: 45
  service:
    type: ClusterIP
    port: 80
    annotations: {}
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1
  # The app believes any identity header that reaches it, so only the gateways may.
  networkPolicy:
    enabled: true
    # Required while enabled: the labels of the app's pods, in the release's namespace.
    appLabels: {}
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    fsGroup: 65532
    seccompProfile: { type: RuntimeDefault }
  podLabels: {}
  podAnnotations: {}
  imagePullSecrets: []
  nodeSelector: {}
  tolerations: []
  affinity: {}

sidecar:
  resources:
    requests: { cpu: 50m, memory: 32Mi }
    limits: { cpu: "1", memory: 128Mi }
  # Required for the ServiceMonitor: the labels of the pods that hold the sidecar.
  appLabels: {}

# These two need the Prometheus Operator. `labels` are those that your Prometheus selects by.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# The dashboard in a ConfigMap, for a Grafana that loads them by label.
dashboard:
  enabled: false
  labels: { grafana_dashboard: "1" }
