#!/bin/sh
# Runs a Postgres server on loopback until standard input closes, then removes it.
# Usage: throwaway-postgres.sh PROGRAMS FOLDER PORT OPTIONS
set -eu
programs=$1 folder=$2 port=$3 options=$4

trap '"$programs/pg_ctl" -D "$folder/data" -m immediate stop >/dev/null 2>&1 || true; rm -rf "$folder"' EXIT
trap 'exit 1' INT TERM HUP
"$programs/initdb" -D "$folder/data" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null
"$programs/pg_ctl" -D "$folder/data" -l "$folder/log" start >/dev/null \
    -o "-p $port -k $folder -c listen_addresses=127.0.0.1 -c max_connections=400 $options"
echo ready
cat >/dev/null
