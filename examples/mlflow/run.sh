#!/bin/sh
# Runs MLflow from ./data, on 127.0.0.1 and the port given (3000). It stores the artifacts too.
set -eu
mkdir -p data
export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
exec mlflow server --backend-store-uri sqlite:///data/mlflow.db --artifacts-destination data/artifacts \
    --host 127.0.0.1 --port "${1:-3000}" --workers 1
