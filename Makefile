# Each target sets up whatever it needs.

PYTHON := target/tools/python/bin
NODE := target/tools/node/node_modules/.bin
PROFILE ?= release

# Most tests wait on a process or a lease, so more of them run at once than there are cores.
export RUST_TEST_THREADS ?= 4

.PHONY: demo test test-all lint bench soak upgrade cluster-test fuzz model pgo

demo:
	@scripts/setup.sh build
	@cargo run --locked -- demo

test:
	@scripts/setup.sh build test
	@scripts/test.sh test

test-all:
	@scripts/setup.sh build test-all
	@scripts/test.sh test-all

lint:
	@scripts/setup.sh build lint
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/parsers.rs tests/peers/clock_shift.rs
	clippy-driver --edition 2024 --crate-type cdylib --emit metadata --out-dir target -D warnings tests/peers/clock_shift.rs
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --no-default-features -- -D warnings
	shellcheck --external-sources .ci/run scripts/*.sh model/*.sh examples/*/*.sh
	rubocop --cache false --format quiet --disable-pending-cops tests/peers examples
	target/tools/actionlint/bin/actionlint .github/workflows/*.yml
	luacheck --quiet src benches
	target/tools/helm/bin/helm lint --quiet --strict charts/tollgate --values examples/helm/standalone.yaml
	$(PYTHON)/ruff check --no-cache .
	$(PYTHON)/ruff format --no-cache --check .
	$(PYTHON)/mypy
	$(NODE)/biome ci --error-on-warnings
	$(NODE)/tsc --noEmit --allowJs --checkJs --strict --target es2022 src/endpoints/console/console.js

# `make bench ONLY=compare` runs one part; docs/performance.md names them.
bench:
	@scripts/setup.sh build bench
	cargo bench --locked --profile $(PROFILE) --bench measure -- $(ONLY)

soak:
	@scripts/setup.sh build soak
	cargo bench --locked --profile $(PROFILE) --bench measure -- soak

upgrade:
	@scripts/setup.sh build soak
	scripts/previous-release.sh
	cargo test --locked --bench measure -- upgrade

pgo:
	@scripts/setup.sh build
	scripts/pgo.sh

# Not part of CI. Without its variables, it says which it needs.
cluster-test:
	@PATH="$$PATH:$(CURDIR)/target/tools/helm/bin" python3 tests/cluster/run.py

fuzz:
	@scripts/setup.sh build
	scripts/fuzz.sh 300

model:
	@scripts/setup.sh model
	model/check.sh
