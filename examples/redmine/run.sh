#!/bin/sh
# Runs Debian's Redmine from ./data, on 127.0.0.1 and the port given (3000), with no system service.
# The first run makes sample projects, and prints the administrator's key to data/admin-key.
set -eu
example=$(cd "$(dirname "$0")" && pwd)
mkdir -p data/config data/log data/tmp data/files
data=$(cd data && pwd -P)
# Debian looks for an instance below /usr/share/redmine/instances.
export REDMINE_INSTANCE="../../../..$data" RAILS_ENV=production SCHEMA="$data/schema.rb"
cd /usr/share/redmine

if [ ! -f "$data/admin-key" ]; then
    printf 'production: { adapter: sqlite3, database: "%s/redmine.db", timeout: 5000 }\n' "$data" >"$data/config/database.yml"
    ruby -rsecurerandom -e 'puts SecureRandom.hex(64)' >"$data/config/secret_key.txt"
    bin/rake db:migrate >"$data/log/setup.log"
    bin/rails runner "$example/sample.rb" >"$data/admin-key.new"
    mv "$data/admin-key.new" "$data/admin-key"
fi

# WEBrick is loaded first, since it is not among Redmine's own gems.
exec ruby -rwebrick -rwebrick/httputils -e '
    require "./config/environment"
    Rack::Handler::WEBrick.run(Rails.application, Host: "127.0.0.1", Port: Integer(ARGV[0]), AccessLog: [])
' "${1:-3000}"
