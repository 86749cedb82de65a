{{- define "tollgate.fullname" -}}
{{- $own := eq .Release.Name .Chart.Name | ternary .Chart.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- /* 55 leaves room for "-metrics" in a Service's name. */ -}}
{{- .Values.fullnameOverride | default $own | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "tollgate.selector" -}}
app: {{ include "tollgate.fullname" . | quote }}
{{- end }}

{{/* Takes the context, a format for the name, and more labels. */}}
{{- define "tollgate.metadata" -}}
{{- $ := index . 0 -}}
{{- $labels := dict
  "app.kubernetes.io/name" "tollgate"
  "app.kubernetes.io/instance" $.Release.Name
  "app.kubernetes.io/version" $.Chart.AppVersion
  "app.kubernetes.io/managed-by" $.Release.Service -}}
name: {{ printf (index . 1) (include "tollgate.fullname" $) | quote }}
namespace: {{ $.Release.Namespace | quote }}
labels: {{- merge $labels (index . 2 | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* The [server] table of the configuration, as JSON. */}}
{{- define "tollgate.server" -}}
{{- if not (trim .Values.config) -}}
  {{- fail "config is empty: give it the text of tollgate.toml, as with --set-file config=tollgate.toml" -}}
{{- end -}}
{{- $config := fromToml .Values.config -}}
{{- with $config.Error -}}
  {{- fail (printf "config is not TOML: %s" .) -}}
{{- end -}}
{{- $config.server | default dict | toJson -}}
{{- end }}

{{/* Takes the context and a listener's key. The default, loopback, is out of the kubelet's reach. */}}
{{- define "tollgate.port" -}}
{{- $key := index . 1 -}}
{{- $address := get (include "tollgate.server" (index . 0) | fromJson) $key | toString -}}
{{- if not (regexMatch `^(0\.0\.0\.0|\[::\]):[1-9][0-9]*$` $address) -}}
  {{- fail (printf "config must set server.%s to 0.0.0.0:PORT or [::]:PORT, so that it can be reached from outside the pod" $key) -}}
{{- end -}}
{{- splitList ":" $address | last -}}
{{- end }}

{{/* Whole seconds in a duration such as "1m30s"; 0 if Go cannot read it. */}}
{{- define "tollgate.seconds" -}}
{{- $start := toDate "2006" "2000" -}}
{{- sub (dateModify (toString . | nospace) $start | unixEpoch) (unixEpoch $start) -}}
{{- end }}

{{- define "tollgate.container" -}}
{{- $keys := .Values.existingSecret.keys -}}
name: tollgate
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
{{- with .Values.image.pullPolicy }}
imagePullPolicy: {{ . }}
{{- end }}
ports:
  - { name: http, containerPort: {{ include "tollgate.port" (list . "listen") }} }
  - { name: admin, containerPort: {{ include "tollgate.port" (list . "admin_listen") }} }
env:
  {{- range $name, $key := dict "DATABASE_URL" $keys.databaseUrl "MASTER_KEY" $keys.masterKey "ADMIN_KEY" $keys.adminKey "PREVIOUS_MASTER_KEYS" $keys.previousMasterKeys }}
  {{- if $key }}
  - { name: TOLLGATE_{{ $name }}_FILE, value: /run/tollgate/{{ $key }} }
  {{- end }}
  {{- end }}
  {{- with .Values.env }}{{ toYaml . | nindent 2 }}{{ end }}
volumeMounts:
  {{- /* No subPath: such a mount is never updated, so nothing would reload. */}}
  - { name: tollgate-config, mountPath: /etc/tollgate, readOnly: true }
  - { name: tollgate-secrets, mountPath: /run/tollgate, readOnly: true }
  {{- with .Values.volumeMounts }}{{ toYaml . | nindent 2 }}{{ end }}
startupProbe:
  httpGet: { path: /healthz, port: admin }
  periodSeconds: 1
  failureThreshold: 30
livenessProbe:
  httpGet: { path: /healthz, port: admin }
readinessProbe:
  httpGet: { path: /readyz, port: admin }
  periodSeconds: 2
resources: {{- (get .Values .Values.mode).resources | toYaml | nindent 2 }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
{{- end }}

{{- define "tollgate.requireOwnContext" -}}
{{- if not (and (hasKey .Values "existingSecret") (hasKey .Values "standalone")) -}}
  {{- fail "include Tollgate's templates with .Subcharts.tollgate, and not with your own chart's context" -}}
{{- end -}}
{{- end }}

{{/*
An item for a pod's initContainers:
  {{- include "tollgate.sidecar" .Subcharts.tollgate | nindent 8 }}
*/}}
{{- define "tollgate.sidecar" -}}
{{- include "tollgate.requireOwnContext" . -}}
{{- if ne .Values.mode "sidecar" -}}
  {{- fail "the template tollgate.sidecar needs mode: sidecar in Tollgate's values" -}}
{{- end -}}
- restartPolicy: Always
  {{- include "tollgate.container" . | nindent 2 }}
{{- end }}

{{/*
Items for the same pod's volumes. The Secret is 0440 only if the pod is known to have an fsGroup:
without one, its files belong to root. No other container mounts it.
*/}}
{{- define "tollgate.volumes" -}}
{{- include "tollgate.requireOwnContext" . -}}
{{- $grouped := and (eq .Values.mode "standalone") (get (.Values.standalone.podSecurityContext | default dict) "fsGroup") -}}
- name: tollgate-config
  configMap: { name: {{ include "tollgate.fullname" . | quote }} }
- name: tollgate-secrets
  secret: { secretName: {{ quote .Values.existingSecret.name }}, defaultMode: {{ if $grouped }}288{{ else }}292{{ end }} }
{{- with .Values.volumes }}{{ toYaml . | nindent 0 }}{{ end }}
{{- end }}
