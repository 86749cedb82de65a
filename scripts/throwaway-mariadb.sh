#!/bin/sh
# Runs a MariaDB server on loopback until standard input closes, then removes it.
# Its time zone is not UTC, so that tests notice a session that takes it for that.
# It offers TLS if FOLDER has tls.pem, with a certificate and its key.
# Usage: throwaway-mariadb.sh FOLDER PORT
set -eu
folder=$1 port=$2 server=""
PATH=$PATH:/usr/sbin

trap '[ -z "$server" ] || kill -KILL "$server"; wait; rm -rf "$folder"' EXIT
trap 'exit 1' INT TERM HUP
set -- --no-defaults --datadir="$folder/data" --innodb-log-file-size=8M --innodb-flush-log-at-trx-commit=0
mariadb-install-db "$@" --auth-root-authentication-method=normal --skip-test-db >/dev/null
[ ! -f "$folder/tls.pem" ] || set -- "$@" --ssl-cert="$folder/tls.pem" --ssl-key="$folder/tls.pem"
mariadbd "$@" --bind-address=127.0.0.1 --port="$port" --socket="$folder/socket" --character-set-server=utf8mb4 \
    --default-time-zone=+09:00 &
server=$!
cat >/dev/null
