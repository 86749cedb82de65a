#!/bin/sh
# Makes a profile-guided build in target/pgo/tollgate: builds a gateway that counts its branches,
# gives it the traffic of train.py, and builds again with the counts.
set -eu
cd "$(dirname "$0")/.."
out=$(pwd -P)/target/pgo
host=$(rustc -vV | sed -n 's/^host: //p')

# The counts' format belongs to one version of LLVM, so rustup's llvm-tools come first.
profdata=$(rustc --print sysroot)/lib/rustlib/$host/bin/llvm-profdata
if [ ! -x "$profdata" ]; then
    scripts/setup.sh llvm-tools
    profdata=target/tools/llvm-tools/bin/llvm-profdata
fi

# Naming the target keeps the flag away from build scripts, whose counts would be mixed in.
build() {
    cargo build --release --locked --bin tollgate --target "$host" --target-dir "$out" \
        --config "build.rustflags=['$1']"
}
built=$out/$host/release/tollgate

build "-Cprofile-generate=$out/counts"
rm -rf "$out/counts" "$out"/*.profdata
python3 scripts/train.py "$built"
"$profdata" merge --output "$out/merged" "$out/counts"

# Cargo does not look inside the profile, so another profile needs another name.
profile=$out/$(cksum <"$out/merged" | cut -d ' ' -f 1).profdata
mv "$out/merged" "$profile"
build "-Cprofile-use=$profile"
cp "$built" "$out/tollgate"
echo "Built target/pgo/tollgate"
