#!/bin/sh
# Installs what is missing for each purpose named: build, test, test-all, lint, bench, soak, model,
# llvm-tools.
# It first checks that it can, and only for `test` goes on without what it cannot install.
set -eu
cd "$(dirname "$0")/.."
. scripts/needs.sh
[ "$(id -u)" = 0 ] && as_root="" || as_root=sudo

have() {
    command -v "$1" >/dev/null 2>&1
}

can_install() {
    case $(source_of "$1") in
    system*) false ;;
    apt* | unpacked*) have apt-get && have "${as_root:-env}" ;;
    pip*) has venv || can_install venv ;;
    npm*) has npm || can_install npm ;;
    conda*) have micromamba ;;
    esac
}

update_apt() {
    [ -n "${updated:-}" ] || $as_root apt-get update -qq
    updated=yes
}

# install_tool NEED KIND PACKAGE...: into a folder of its own under target/tools.
install_tool() {
    mkdir -p $tools
    folder=$(cd $tools && pwd -P)/$1 kind=$2
    echo "Installing $1 into $tools/$1" >&2
    shift 2
    rm -rf "$folder"
    case $kind in
    unpacked)
        mkdir "$folder" && update_apt &&
            (cd "$folder" && apt-get download -qq "$@" && dpkg-deb --extract ./*.deb . && rm ./*.deb)
        ;;
    pip) python3 -m venv "$folder" && "$folder/bin/pip" install --quiet "$@" ;;
    npm)
        mkdir "$folder" && cp "$1" "${1%-lock.json}.json" "$folder" &&
            (cd "$folder" && npm ci --silent --no-audit --no-fund)
        ;;
    conda) micromamba create --quiet --yes --prefix "$folder" --override-channels -c conda-forge "$@" ;;
    esac >&2
}

if ! have cargo; then
    echo "Please install Rust 1.95 or later first, with rustup." >&2
    exit 1
fi

required="" optional=""
for purpose in "$@"; do
    case $purpose in
    build) required="$required cc cmake" ;;
    test) optional=$everyday_needs ;;
    test-all) required="$required $all_needs" ;;
    lint) required="$required shellcheck luacheck rubocop python node helm actionlint" ;;
    bench) required="$required linux postgres redis haproxy nginx envoy wrk taskset" ;;
    soak) required="$required linux postgres taskset" ;;
    model) required="$required cc spin" ;;
    llvm-tools) required="$required llvm-tools" ;;
    *)
        echo "unknown purpose: $purpose" >&2
        exit 2
        ;;
    esac
done

wanted="" impossible=""
for need in $required $optional; do
    if has "$need"; then
        continue
    elif can_install "$need"; then
        wanted="$wanted $need"
    elif among "$need" "$required"; then
        impossible="$impossible\n  $need: $(describe "$need")"
    fi
done
if [ -n "$impossible" ]; then
    printf 'Nothing was installed, since these are missing and cannot be installed here:%b\n' "$impossible" >&2
    exit 1
fi

system=""
for need in $wanted; do
    origin=$(source_of "$need")
    case $origin in
    apt*) system="$system ${origin#apt }" ;;
    pip*) has venv || system="$system python3-venv" ;;
    npm*) has npm || system="$system npm" ;;
    esac
done
if [ -n "$system" ]; then
    echo "Installing with apt-get:$system" >&2
    update_apt
    # shellcheck disable=SC2086 # one word for each package
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $system >&2
fi

for need in $wanted; do
    has "$need" && continue
    # shellcheck disable=SC2046 # one word for each package
    if install_tool "$need" $(source_of "$need"); then
        stamp_of "$need" >"$tools/$need/installed"
    elif have apt-get || [ -z "$optional" ]; then
        echo "Installing $need failed." >&2
        exit 1
    fi
done
