#!/bin/sh
# Fuzzes every parser at once, each for SECONDS. A finding is kept in fuzz/artifacts.
# Usage: fuzz.sh SECONDS
set -eu
cd "$(dirname "$0")/.."
PATH=$PWD/target/tools/cargo/bin:$PATH

command -v cargo-fuzz >/dev/null 2>&1 || cargo install --locked --debug --root target/tools/cargo cargo-fuzz
# The crate has no unsafe code for a sanitizer to watch, and without one stable Rust will do.
flags="--dev --sanitizer none parsers"
cp Cargo.lock fuzz/
# shellcheck disable=SC2086 # one word for each flag
cargo fuzz build $flags

fuzzers=""
for parser in target token forwarded cookies quantities mcp; do
    mkdir -p fuzz/corpus/$parser
    # shellcheck disable=SC2086
    PARSER=$parser cargo fuzz run $flags fuzz/corpus/$parser -- \
        -dict=fuzz/words.dict -max_len=512 -max_total_time="$1" >fuzz/target/$parser.log 2>&1 &
    fuzzers="$fuzzers $parser:$!"
done

status=0
for fuzzer in $fuzzers; do
    wait "${fuzzer#*:}" || status=1
    echo "${fuzzer%:*}: $(grep -E -A1 '^Done|panicked' "fuzz/target/${fuzzer%:*}.log")"
done
exit $status
