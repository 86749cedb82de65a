{{- if eq .Values.mode "standalone" }}
{{- $own := .Values.standalone }}
{{- $selector := include "tollgate.selector" . }}
{{- $scaling := $own.autoscaling | default dict }}
{{- $account := $own.serviceAccount | default dict }}

{{- $server := include "tollgate.server" . | fromJson }}
{{- $drain := add (include "tollgate.seconds" ($server.drain_delay | default "0s")) (include "tollgate.seconds" ($server.drain_timeout | default "30s")) }}
{{- if le (int64 $own.terminationGracePeriodSeconds) $drain }}
  {{- fail (printf "standalone.terminationGracePeriodSeconds must be above %d, the sum of server.drain_delay and server.drain_timeout" $drain) }}
{{- end }}

{{- $annotations := deepCopy ($own.podAnnotations | default dict) }}
{{- if not .Values.serviceMonitor.enabled }}
  {{- $port := include "tollgate.port" (list . "admin_listen") }}
  {{- $_ := merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" $port "prometheus.io/path" "/metrics") }}
{{- end }}
{{- if hasKey ($own.podLabels | default dict) "app" }}
  {{- fail "standalone.podLabels must not set app: the chart selects its pods by that label" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
spec:
  {{- if not $scaling.enabled }}
  replicas: {{ int $own.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { {{ $selector }} }
  template:
    metadata:
      labels: {{- merge (fromYaml $selector) ($own.podLabels | default dict) | toYaml | nindent 8 }}
      annotations: {{- toYaml $annotations | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      {{- with include "tollgate.serviceAccountName" . }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      terminationGracePeriodSeconds: {{ int $own.terminationGracePeriodSeconds }}
      {{- with $own.podSecurityContext }}
      securityContext: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "hostAliases" "priorityClassName" }}
      {{- with get $own $key }}
      {{ $key }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      volumes: {{- include "tollgate.volumes" . | nindent 8 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { {{ $selector }} }
      containers:
        - {{ include "tollgate.container" . | indent 10 | trim }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
  {{- with $own.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $own.service.type }}
  selector: { {{ $selector }} }
  ports:
    - { name: http, port: {{ int $own.service.port }}, targetPort: {{ include "tollgate.port" (list . "listen") }} }
{{- if $account.create }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "tollgate.metadata" (list . (include "tollgate.serviceAccountName" .) dict) | nindent 2 }}
  {{- with $account.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
{{- end }}
{{- if $scaling.enabled }}
{{- $least := $scaling.minReplicas | default 3 | int }}
{{- $most := $scaling.maxReplicas | default 10 | int }}
{{- if gt $least $most }}
  {{- fail "standalone.autoscaling.minReplicas must not be above maxReplicas" }}
{{- end }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: {{ include "tollgate.fullname" . | quote }} }
  minReplicas: {{ $least }}
  maxReplicas: {{ $most }}
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: {{ $scaling.targetCPUUtilizationPercentage | default 70 | int }} }
  {{- with $scaling.behavior }}
  behavior: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- if $own.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
spec:
  maxUnavailable: {{ toJson $own.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: { {{ $selector }} }
{{- end }}
{{- if $own.networkPolicy.enabled }}
{{- /* An empty selector would cut off every pod of the namespace. */}}
{{- if not $own.networkPolicy.appLabels }}
  {{- fail "set standalone.networkPolicy.appLabels to the labels of the app's pods, or set standalone.networkPolicy.enabled to false if something else keeps clients from reaching the app" }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "tollgate.metadata" (list . "app-only-through-%s" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- toYaml $own.networkPolicy.appLabels | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { {{ $selector }} }
{{- end }}
{{- end }}
