{{- /* Hooks: if one fails, Helm changes nothing else. */}}
{{- $migrate := .Values.migrate | default dict }}
{{- $owner := $migrate.existingSecret | default dict }}
{{- $jobs := .Values.jobs | default dict }}
{{- if and $migrate.enabled $migrate.grant (has ($owner.name | default "") (list "" .Values.existingSecret.name)) }}
  {{- fail "migrate.grant needs migrate.existingSecret.name: a Secret with the owner's URL, other than the one that the gateways mount" }}
{{- end }}

{{- /* A sidecar may mount a volume of its pod's own, which a job cannot have. */}}
{{- $known := list "tollgate-config" "tollgate-secrets" }}
{{- range .Values.volumes }}{{ $known = append $known .name }}{{ end }}
{{- $foreign := "" }}
{{- range .Values.volumeMounts }}{{ if not (has .name $known) }}{{ $foreign = .name }}{{ end }}{{ end }}
{{- if and $foreign $migrate.enabled }}
  {{- fail (printf "migrate needs the volume %s in volumes, since its job mounts it too" $foreign) }}
{{- end }}

{{- $hooks := list }}
{{- /* Not on install: no pod is there to replace, and the Secret may come with the release. */}}
{{- if and (include "tollgate.on" (list . "check" "enabled")) (not $foreign) }}
  {{- $hooks = append $hooks (dict "args" (list "check") "when" "pre-upgrade" "weight" "-2" "retries" 0 "url" "") }}
{{- end }}
{{- if $migrate.enabled }}
  {{- $args := list "migrate" }}
  {{- with $migrate.grant }}{{ $args = concat $args (list "--grant" .) }}{{ end }}
  {{- $url := empty $owner.name | ternary "" ($owner.key | default "database-url") }}
  {{- $hooks = append $hooks (dict "args" $args "when" "pre-install,pre-upgrade" "weight" "-1" "retries" 2 "url" $url) }}
{{- end }}

{{- $pod := dict "securityContext" .Values.standalone.podSecurityContext }}
{{- if eq .Values.mode "standalone" }}
  {{- $pod = merge $pod (pick .Values.standalone "imagePullSecrets" "nodeSelector" "tolerations" "hostAliases" "priorityClassName") }}
  {{- /* One that the chart makes is not there yet. */}}
  {{- if not (.Values.standalone.serviceAccount | default dict).create }}
    {{- $_ := set $pod "serviceAccountName" (include "tollgate.serviceAccountName" .) }}
  {{- end }}
{{- else if $hooks }}
  {{- /* The sidecar's pod is another chart's, so only a running one can tell what it needs. */}}
  {{- range $key, $value := (include "tollgate.inUse" . | fromJson).podSpec }}
    {{- if $value }}{{ $_ := set $pod $key $value }}{{ end }}
  {{- end }}
{{- end }}
{{- $pod = mergeOverwrite (deepCopy $pod) ($jobs.podSpec | default dict) }}

{{- if $hooks }}
---
# The jobs' own copy, since they run before the release's ConfigMap is made.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "tollgate.metadata" (list . "%s-next" dict) | nindent 2 }}
  annotations:
    helm.sh/hook: {{ (last $hooks).when }}
    helm.sh/hook-weight: "-3"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data: {{- dict "tollgate.toml" .Values.config | toYaml | nindent 2 }}
{{- end }}
{{- range $hooks }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "tollgate.metadata" (list $ (print "%s-" (first .args)) dict) | nindent 2 }}
  annotations:
    helm.sh/hook: {{ .when }}
    helm.sh/hook-weight: {{ quote .weight }}
    # A job that failed stays, for its log.
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: {{ .retries }}
  template:
    metadata:
      labels: {{- $jobs.podLabels | default dict | toYaml | nindent 8 }}
      annotations: {{- $jobs.podAnnotations | default dict | toYaml | nindent 8 }}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      {{- range $key, $value := $pod }}
      {{- with $value }}
      {{ $key }}: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
      volumes:
        - name: tollgate-config
          configMap: { name: {{ printf "%s-next" (include "tollgate.fullname" $) | quote }} }
        {{- include "tollgate.volumes" $ | fromYamlArray | rest | toYaml | nindent 8 }}
        {{- if .url }}
        - name: tollgate-owner
          secret: { secretName: {{ quote $owner.name }}, defaultMode: 292 }
        {{- end }}
      containers:
        - args: {{ toJson .args }}
          {{- include "tollgate.process" (list $ .url) | nindent 10 }}
{{- end }}
