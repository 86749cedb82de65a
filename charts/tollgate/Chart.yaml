apiVersion: v2
name: tollgate
description: A reverse-proxy auth gateway, standalone or as a sidecar in your own pod
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.30.0-0"
