#!/bin/sh
# Builds the previous release from git, as target/previous/target/debug/tollgate.
set -eu
cd "$(dirname "$0")/.."
commit=2ef3662

if [ "$(cat target/previous/commit 2>/dev/null)" != $commit ]; then
    rm -rf target/previous
    mkdir -p target/previous
    # Biome refuses to run with a second configuration below its own.
    git archive $commit | tar -x -C target/previous --exclude "biome.json*"
    echo $commit >target/previous/commit
fi
cd target/previous
cargo build --locked --bin tollgate --target-dir target
