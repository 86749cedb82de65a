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
  # The default is the chart's appVersion. Quote a tag such as "1.10", which YAML reads as 1.1.
  tag: ""
  pullPolicy: ""

# A Secret in the release's namespace. The chart never makes one.
existingSecret:
  name: tollgate
  # The key that holds each value. The last two are off while they are empty, and so is the
  # operator API without `adminKey`.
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

# Fields that replace those of the gateway's probes, such as `failureThreshold`. The startup and
# readiness probes ask /readyz, and the liveness probe /healthz.
probes:
  startup: {}
  liveness: {}
  readiness: {}

# A job runs `tollgate check` before an upgrade changes anything. What `env` and `volumes` refer to
# must exist by then, so turn it off for an upgrade that makes them. It is left out if
# `volumeMounts` names a volume that is not in `volumes`.
check:
  enabled: true

# A job runs `tollgate migrate` before an install or an upgrade. The Secrets must exist by then.
migrate:
  enabled: false
  # An existing Postgres role that gets just what serving needs. Put its URL in `existingSecret`.
  grant: ""
  # The URL of the store's owner, which only the job mounts. Required with `grant`.
  existingSecret:
    name: ""
    key: database-url

# For the pods of both jobs. They take the gateways' pull Secrets, security context, node selector
# and tolerations. For a sidecar that does not run yet, they take `standalone.podSecurityContext`.
jobs:
  podLabels: {}
  podAnnotations: {}
  # More fields, such as `imagePullSecrets` or `tolerations`.
  podSpec: {}

# An upgrade lists the namespace's pods, to keep each ConfigMap that a gateway still mounts, and to
# run the jobs as a sidecar's pod runs. Turn it off if Helm may not list pods.
lookUpPods: true

# Opens the main port of the gateways' pods to all, the admin port only to `from`, and no other.
adminNetworkPolicy:
  enabled: false
  # Peers in a NetworkPolicy's own form, such as your Prometheus. The kubelet needs none.
  from: []

standalone:
  # Not used while `autoscaling` is on.
  replicas: 3
  autoscaling:
    enabled: false
    minReplicas: 3
    maxReplicas: 10
    targetCPUUtilizationPercentage: 70
    behavior: {}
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
  # Behind either of these, set server.trusted_proxies.
  ingress:
    enabled: false
    className: ""
    annotations: {}
    # Names, such as app.example.com.
    hosts: []
    tls: []
  httpRoute:
    enabled: false
    annotations: {}
    parentRefs: []
    hostnames: []
  serviceAccount:
    create: false
    # The default is the chart's full name with `create`, and the namespace's default without.
    name: ""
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
  hostAliases: []
  priorityClassName: ""

sidecar:
  resources:
    requests: { cpu: 50m, memory: 32Mi }
    limits: { cpu: "1", memory: 128Mi }
  # As under `standalone`.
  restartOnConfigChange: true
  # The labels of the pods that hold the sidecar. Required for `serviceMonitor` and
  # `adminNetworkPolicy`.
  appLabels: {}

# These two need the Prometheus Operator. `labels` are those that your Prometheus selects by.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
# The rules cover every gateway, so turn them on in one release only.
prometheusRule:
  enabled: false
  labels: {}

# The dashboard in a ConfigMap, for a Grafana that loads them by label.
dashboard:
  enabled: false
  labels: { grafana_dashboard: "1" }
