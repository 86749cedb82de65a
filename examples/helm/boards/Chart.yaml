apiVersion: v2
name: boards
description: An app's own chart, with Tollgate as a sidecar
version: 0.1.0
dependencies:
  - name: tollgate
    version: 0.3.0
    repository: file://../../../charts/tollgate
