apiVersion: v1
kind: ConfigMap
metadata:
  name: example-app
data: {{- dict "app.py" (.Files.Get "app.py") | toYaml | nindent 2 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: boards
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: boards }
  template:
    metadata:
      labels: { app: boards }
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
        prometheus.io/path: /metrics
    spec:
      automountServiceAccountToken: false
      # Longer than the app's preStop and server.drain_timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      volumes:
        {{- include "tollgate.volumes" .Subcharts.tollgate | nindent 8 }}
        - name: app
          configMap: { name: example-app }
      initContainers:
        {{- include "tollgate.sidecar" .Subcharts.tollgate | nindent 8 }}
      containers:
        - name: app
          image: {{ quote .Values.app.image }}
          # On loopback, so that the gateway is the only way in.
          command: [python3, /app/app.py, --host, 127.0.0.1, --port, "3000"]
          volumeMounts:
            - { name: app, mountPath: /app, readOnly: true }
          # The kubelet cannot reach loopback either, so it asks through a public route.
          readinessProbe:
            httpGet: { path: /healthz, port: 8080 }
          # The app's SIGTERM does not wait for the gateway. So it sleeps for longer than the
          # endpoint's removal takes, plus the 2 s in which the gateway closes idle connections.
          lifecycle:
            preStop:
              sleep: { seconds: 10 }
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { cpu: "1", memory: 128Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: boards
spec:
  selector: { app: boards }
  ports:
    - { name: http, port: 80, targetPort: 8080 }
