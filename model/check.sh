#!/bin/sh
# Checks every case in cases.txt, or the one given, as in `check.sh lease fails CLOCK_STOPS`.
set -eu
model=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
cp "$model"/*.pml .

# search FLAG...
search() {
    for flag; do
        set -- "$@" "-D$flag"
        shift
    done
    # Partial-order reduction is unsound with `provided`. -E lets a process stop for good.
    nice spin "$@" -a "$name.pml" &&
        nice cc -w -DSAFETY -DNOREDUCE -DMEMLIM=2500 -o pan pan.c &&
        nice ./pan -E -n -m20000 -w22
}

# check lease|quota holds|fails FLAG...
check() {
    name=$1 expected=$2
    shift 2
    search "$@" >report 2>&1 </dev/null || true
    if grep -q 'assertion violated.*\(\.valid\|admitted\)' report; then
        found=fails
    elif grep -q 'errors: 0' report && ! grep -Eqi 'not completed|too small|MEMLIM|out of memory' report; then
        found=holds
    else
        found=unfinished
    fi
    printf '%s %s %9s states  %s\n' "$name" "$found" "$(awk '/states, stored/ { print $1 }' report)" "$*"
    [ "$found" = "$expected" ] && return
    cat report >&2
    echo "error: expected \"$expected\" for: $name $*" >&2
    exit 1
}

if [ $# -gt 0 ]; then
    check "$@"
    exit
fi
grep -Ev '^(#|$)' "$model/cases.txt" >cases
while read -r words; do
    # shellcheck disable=SC2086 # one word for each flag
    check $words
done <cases
