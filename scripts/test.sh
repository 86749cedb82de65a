#!/bin/sh
# Runs a tier of tests: `test`, or `test-all`. It ends by naming the tests that it left out.
set -eu
cd "$(dirname "$0")/.."
. scripts/needs.sh
[ "$1" = test-all ] && tier=$all_needs || tier=$everyday_needs

gateway_tests() {
    cargo test --locked --test gateway -- "$@"
}

# These need nothing, and the rig fails any of them that starts another program.
cargo test --locked

# Asked for an ignored test by name, the harness prints its declaration and does not run it.
# shellcheck disable=SC2046 # one word for each test
declared=$(gateway_tests --color never --exact $(gateway_tests --list --ignored | sed -n 's/: test$//p') |
    sed -n 's/^test \([^ ]*\) \.\.\. ignored,* */\1 /p' | tr -d ,)

available=$(for need in $tier; do has "$need" && echo "$need"; done || true)
chosen="" later=0 lacking=""
while read -r name word needs; do
    lacks="" is_later=""
    for need in ${needs:-nothing}; do
        if [ "$word" != needs ] || ! among "$need" "$all_needs"; then
            echo "$name must declare what it needs, by the names in scripts/needs.sh" >&2
            exit 2
        fi
        among "$need" "$tier" || is_later=yes
        among "$need" "$available" || lacks="$lacks $need"
    done
    if [ -n "$is_later" ]; then
        later=$((later + 1))
    elif [ -n "$lacks" ]; then
        lacking="$lacking$lacks"
    else
        chosen="$chosen $name"
    fi
done <<END
$declared
END

status=0
# shellcheck disable=SC2086 # one word for each test
[ -z "$chosen" ] || gateway_tests --ignored --exact $chosen || status=$?

[ $later = 0 ] || echo "Left for \`make test-all\`, which needs micromamba: $later tests."
if [ -n "$lacking" ]; then
    echo "Left out, for want of:"
    # shellcheck disable=SC2086 # one line for each word
    printf '%s\n' $lacking | sort | uniq -c | while read -r count need; do
        echo "  $need ($count tests): $(describe "$need")"
    done
    [ "$1" = test ] || status=1
fi
exit $status
