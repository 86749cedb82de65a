#!/bin/sh
# The steps of a release. Each puts its files in target/dist.
# Usage: release.sh check TAG | image | binary FILE | chart | checksums | notes
set -eu
cd "$(dirname "$0")/.."
PATH=$PATH:$PWD/target/tools/helm/bin
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
platform=linux-$(uname -m)
dist=target/dist
mkdir -p $dist

fail() {
    echo "$1" >&2
    exit 1
}

notes() {
    awk -v heading="## $version" '/^## / { inside = $0 == heading; next } inside' CHANGELOG.md
}

binary() {
    [ "$("$1" --version)" = "tollgate $version" ] || fail "$1 is not tollgate $version"
    name=tollgate-$version-$platform
    rm -rf "target/$name" && mkdir "target/$name"
    install -s "$1" "target/$name/tollgate"
    cp LICENSE README.md CHANGELOG.md "target/$name"
    tar -C target -czf "$dist/$name.tar.gz" --owner=0 --group=0 "$name"
}

# The binary is taken from the image, so that both hold the same build.
image() {
    docker build --pull --tag "tollgate:$version" .
    docker save --output "$dist/tollgate-image-$version-$platform.tar" "tollgate:$version"
    gzip --force "$dist/tollgate-image-$version-$platform.tar"
    container=$(docker create "tollgate:$version")
    docker cp "$container:/usr/local/bin/tollgate" target/tollgate-of-image
    docker rm "$container"
    binary target/tollgate-of-image
}

case ${1:-} in
check)
    [ "${2:-}" = "v$version" ] || fail "the tag is '${2:-}', but Cargo.toml has $version"
    [ -n "$(notes)" ] || fail "CHANGELOG.md has no section for $version"
    ;;
image) image ;;
binary) binary "${2:?name the binary}" ;;
chart) helm package charts/tollgate --destination $dist ;;
checksums) cd $dist && sha256sum tollgate-* >SHA256SUMS ;;
notes) notes ;;
*) fail "usage: release.sh check TAG | image | binary FILE | chart | checksums | notes" ;;
esac
