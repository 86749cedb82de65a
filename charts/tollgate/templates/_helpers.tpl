{{- define "tollgate.fullname" -}}
{{- $own := eq .Release.Name .Chart.Name | ternary .Chart.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- /* 55 leaves room for "-metrics" in a Service's name. */ -}}
{{- .Values.fullnameOverride | default $own | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "tollgate.selector" -}}
app: {{ include "tollgate.fullname" . | quote }}
{{- end }}

{{/* The labels of the pods that hold a gateway. Takes the context, and the value that needs them. */}}
{{- define "tollgate.pods" -}}
{{- $ := index . 0 -}}
{{- if eq $.Values.mode "standalone" -}}
  {{- include "tollgate.selector" $ -}}
{{- else if $.Values.sidecar.appLabels -}}
  {{- toYaml $.Values.sidecar.appLabels -}}
{{- else -}}
  {{- fail (printf "%s needs sidecar.appLabels: the labels of the pods that hold the sidecar" (index . 1)) -}}
{{- end -}}
{{- end }}

{{/* Takes the context, a name in which %s is the full name, and more labels. */}}
{{- define "tollgate.metadata" -}}
{{- $ := index . 0 -}}
{{- $labels := dict
  "app.kubernetes.io/name" "tollgate"
  "app.kubernetes.io/instance" $.Release.Name
  "app.kubernetes.io/version" $.Chart.AppVersion
  "app.kubernetes.io/managed-by" $.Release.Service -}}
name: {{ index . 1 | replace "%s" (include "tollgate.fullname" $) | quote }}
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

{{/*
Takes the context and a path in the values. On unless set to false, since `helm upgrade
--reuse-values` leaves out the defaults that a new chart adds.
*/}}
{{- define "tollgate.on" -}}
{{- $value := (first .).Values -}}
{{- range rest . }}{{ $value = get ($value | default dict) . }}{{ end -}}
{{- if ne (toString $value) "false" }}true{{ end -}}
{{- end }}

{{/* Named for its text, so that each pod keeps the file that it was made for. */}}
{{- define "tollgate.configName" -}}
{{- include "tollgate.fullname" . -}}
{{- if include "tollgate.on" (list . .Values.mode "restartOnConfigChange") -}}
  -{{ sha256sum .Values.config | trunc 10 -}}
{{- end -}}
{{- end }}

{{/*
What the release's running pods use, as JSON: the names of their ConfigMaps, and the fields
that let such a pod run here. Both are empty without a cluster, as under `helm template`.
*/}}
{{- define "tollgate.inUse" -}}
{{- $maps := dict -}}
{{- $fields := dict -}}
{{- if and .Release.IsUpgrade (include "tollgate.on" (list . "lookUpPods")) -}}
  {{- $ours := printf "^%s(-[0-9a-f]{10})?$" (include "tollgate.fullname" . | regexQuoteMeta) -}}
  {{- range $pod := (lookup "v1" "Pod" .Release.Namespace "").items -}}
    {{- range $pod.spec.volumes -}}
      {{- $name := dig "configMap" "name" "" . -}}
      {{- if and (eq .name "tollgate-config") (regexMatch $ours $name) -}}
        {{- $_ := set $maps $name true -}}
        {{- if eq (dig "status" "phase" "" $pod) "Running" -}}
          {{- $fields = pick $pod.spec "imagePullSecrets" "securityContext" "nodeSelector" "tolerations" -}}
        {{- end -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- dict "configMaps" (keys $maps | sortAlpha) "podSpec" $fields | toJson -}}
{{- end }}

{{- define "tollgate.serviceAccountName" -}}
{{- $account := .Values.standalone.serviceAccount | default dict -}}
{{- $account.name | default ($account.create | default false | ternary (include "tollgate.fullname" .) "") -}}
{{- end }}

{{/* What a gateway and a job share. Takes the context, and the key of the owner's URL or "". */}}
{{- define "tollgate.process" -}}
{{- $url := index . 1 -}}
{{- with index . 0 -}}
{{- $keys := .Values.existingSecret.keys -}}
{{- /* YAML reads a tag such as 20240131 as a float, which would be printed with an exponent. */ -}}
{{- $tag := .Values.image.tag -}}
{{- if or (kindIs "float64" $tag) (kindIs "int64" $tag) }}{{ $tag = toJson $tag }}{{ end -}}
name: tollgate
image: {{ printf "%s:%v" .Values.image.repository ($tag | default .Chart.AppVersion) | quote }}
{{- with .Values.image.pullPolicy }}
imagePullPolicy: {{ . }}
{{- end }}
env:
  {{- range $name, $key := dict "DATABASE_URL" $keys.databaseUrl "MASTER_KEY" $keys.masterKey "ADMIN_KEY" $keys.adminKey "PREVIOUS_MASTER_KEYS" $keys.previousMasterKeys }}
  {{- if and $url (eq $name "DATABASE_URL") }}
  - { name: TOLLGATE_DATABASE_URL_FILE, value: /run/tollgate-owner/{{ $url }} }
  {{- else if $key }}
  - { name: TOLLGATE_{{ $name }}_FILE, value: /run/tollgate/{{ $key }} }
  {{- end }}
  {{- end }}
  {{- with .Values.env }}{{ toYaml . | nindent 2 }}{{ end }}
volumeMounts:
  {{- /* No subPath: such a mount is never updated, so a new password would not be seen. */}}
  - { name: tollgate-config, mountPath: /etc/tollgate, readOnly: true }
  - { name: tollgate-secrets, mountPath: /run/tollgate, readOnly: true }
  {{- if $url }}
  - { name: tollgate-owner, mountPath: /run/tollgate-owner, readOnly: true }
  {{- end }}
  {{- with .Values.volumeMounts }}{{ toYaml . | nindent 2 }}{{ end }}
resources: {{- (get .Values .Values.mode).resources | toYaml | nindent 2 }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
{{- end }}
{{- end }}

{{- define "tollgate.container" -}}
{{ include "tollgate.process" (list . "") }}
ports:
  - { name: http, containerPort: {{ include "tollgate.port" (list . "listen") }} }
  - { name: admin, containerPort: {{ include "tollgate.port" (list . "admin_listen") }} }
{{- $probes := dict
  "startup" (dict "httpGet" (dict "path" "/readyz" "port" "admin") "periodSeconds" 1 "failureThreshold" 120)
  "liveness" (dict "httpGet" (dict "path" "/healthz" "port" "admin"))
  "readiness" (dict "httpGet" (dict "path" "/readyz" "port" "admin") "periodSeconds" 2) }}
{{- range $name, $probe := $probes }}
{{- $given := get ($.Values.probes | default dict) $name | default dict }}
{{- /* A probe has one handler. */}}
{{- if or $given.exec $given.tcpSocket $given.grpc }}{{ $_ := unset $probe "httpGet" }}{{ end }}
{{ $name }}Probe: {{- mergeOverwrite $probe $given | toYaml | nindent 2 }}
{{- end }}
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
  lifecycle:
    preStop:
      exec: { command: [tollgate, drain] }
{{- end }}

{{/*
Items for the same pod's volumes. The Secret is 0440 only if the pod is known to have an fsGroup:
without one, its files belong to root. No other container mounts it.
*/}}
{{- define "tollgate.volumes" -}}
{{- include "tollgate.requireOwnContext" . -}}
{{- $grouped := and (eq .Values.mode "standalone") (get (.Values.standalone.podSecurityContext | default dict) "fsGroup") -}}
- name: tollgate-config
  configMap: { name: {{ include "tollgate.configName" . | quote }} }
- name: tollgate-secrets
  secret: { secretName: {{ quote .Values.existingSecret.name }}, defaultMode: {{ if $grouped }}288{{ else }}292{{ end }} }
{{- with .Values.volumes }}{{ toYaml . | nindent 0 }}{{ end }}
{{- end }}
