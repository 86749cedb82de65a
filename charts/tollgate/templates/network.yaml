{{- $name := include "tollgate.fullname" . }}
{{- $port := int .Values.standalone.service.port }}
{{- $ingress := .Values.standalone.ingress | default dict }}
{{- $route := .Values.standalone.httpRoute | default dict }}
{{- $admin := .Values.adminNetworkPolicy | default dict }}
{{- if and (eq .Values.mode "standalone") $ingress.enabled }}
{{- if not $ingress.hosts }}
  {{- fail "standalone.ingress needs hosts" }}
{{- end }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
  {{- with $ingress.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $ingress.tls }}
  tls: {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range $ingress.hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: { name: {{ quote $name }}, port: { number: {{ $port }} } }
    {{- end }}
{{- end }}
{{- if and (eq .Values.mode "standalone") $route.enabled }}
{{- if not $route.parentRefs }}
  {{- fail "standalone.httpRoute needs parentRefs" }}
{{- end }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "tollgate.metadata" (list . "%s" dict) | nindent 2 }}
  {{- with $route.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  parentRefs: {{- toYaml $route.parentRefs | nindent 4 }}
  {{- with $route.hostnames }}
  hostnames: {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    - backendRefs:
        - { name: {{ quote $name }}, port: {{ $port }} }
{{- end }}
{{- if $admin.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "tollgate.metadata" (list . "%s-admin" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "tollgate.pods" (list . "adminNetworkPolicy") | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: {{ include "tollgate.port" (list . "listen") }} }]
    {{- /* A rule with an empty `from` would admit everyone. */}}
    {{- with $admin.from }}
    - ports: [{ port: {{ include "tollgate.port" (list $ "admin_listen") }} }]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
