{{- if .Values.serviceMonitor.enabled }}
{{- $marker := dict "tollgate-metrics" (include "tollgate.fullname" .) }}
---
# Headless, and apart from the main Service, so that no load balancer publishes the admin port.
apiVersion: v1
kind: Service
metadata: {{- include "tollgate.metadata" (list . "%s-metrics" $marker) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "tollgate.pods" (list . "serviceMonitor") | nindent 4 }}
  ports:
    {{- $port := include "tollgate.port" (list . "admin_listen") }}
    - { name: admin, port: {{ $port }}, targetPort: {{ $port }} }
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "tollgate.metadata" (list . "%s" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  # The label's value is "tollgate", the job that the alert rules expect.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- toYaml $marker | nindent 6 }}
  endpoints:
    - { port: admin, path: /metrics, interval: {{ .Values.serviceMonitor.interval }} }
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "tollgate.metadata" (list . "%s" .Values.prometheusRule.labels) | nindent 2 }}
spec: {{- .Files.Get "monitoring/alerts.yml" | trim | nindent 2 }}
{{- end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "tollgate.metadata" (list . "%s-dashboard" .Values.dashboard.labels) | nindent 2 }}
data: {{- dict "tollgate.json" (.Files.Get "monitoring/dashboard.json") | toYaml | nindent 2 }}
{{- end }}
