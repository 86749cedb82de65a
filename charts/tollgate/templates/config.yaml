{{- $current := include "tollgate.configName" . }}
{{- $files := dict $current (dict "tollgate.toml" .Values.config) }}
{{- /*
Helm deletes what a release no longer renders, and then an old pod that is evicted during the
rollout could not come back. So a ConfigMap stays in the release for as long as a pod mounts it.
*/}}
{{- range $name := without (include "tollgate.inUse" . | fromJson).configMaps $current }}
  {{- $live := lookup "v1" "ConfigMap" $.Release.Namespace $name }}
  {{- if eq (dig "metadata" "annotations" "meta.helm.sh/release-name" "" $live) $.Release.Name }}
    {{- $_ := set $files $name $live.data }}
  {{- end }}
{{- end }}
{{- range $name, $data := $files }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "tollgate.metadata" (list $ $name dict) | nindent 2 }}
{{- if ne $name (include "tollgate.fullname" $) }}
immutable: true
{{- end }}
data: {{- toYaml $data | nindent 2 }}
{{- end }}
