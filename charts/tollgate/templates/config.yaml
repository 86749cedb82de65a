apiVersion: v1
kind: ConfigMap
metadata: {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
data: {{- dict "tollgate.toml" .Values.config | toYaml | nindent 2 }}
