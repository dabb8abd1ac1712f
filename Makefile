CARGO ?= cargo
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)
# Each is the name of a crate and of its program. All of them go in the package.
PROGRAMS := mbms-gateway mbmsctl mbms-perf mbms-direct
# PROFILE=dev makes the package and its checks quick to try.
PROFILE ?= release
BUILT := target/$(patsubst dev,debug,$(PROFILE))
FUZZ_SECONDS ?= 600
VENV := target/venv
STUBS := target/python
PYTHON_SOURCES := examples/python control-api/reference.py gateway/ctl/tests/against_gateway \
	gateway/daemon/tests/control_api/failover gateway/daemon/tests/control_api/interop vm
RUFF := --no-cache --config examples/python/ruff.toml
PROTOC := $(VENV)/bin/python -m grpc_tools.protoc -I control-api/proto control-api/proto/mbms/v1/*.proto
API_REFERENCE := $(PROTOC) --include_source_info --descriptor_set_out=target/api.binpb && \
	$(VENV)/bin/python control-api/reference.py target/api.binpb >target/api.md

.PHONY: build demo python api-reference test lint advisories fuzz bench package
.PHONY: check-release check-install check-package check-cargo-install check-vm

build: ## The programs, in target/release
	@scripts/install-packages build
	$(CARGO) build --release --locked --bins

# A debug build carries this load, and is ready much sooner.
demo: ## 20 talk groups on a bearer with 4 slots, for 15 s
	@scripts/install-packages build
	$(CARGO) build --locked --bin mbms-gateway --bin mbms-perf
	$(CARGO) run --locked --quiet --bin mbms-perf -- demo

python: $(VENV)/requirements.txt ## A Python with grpcio in target/venv, and the API's stubs in target/python
	@mkdir -p $(STUBS)
	$(PROTOC) --python_out=$(STUBS) --grpc_python_out=$(STUBS)

api-reference: $(VENV)/requirements.txt ## docs/api.md, from the .proto files
	$(API_REFERENCE)
	cp target/api.md docs/api.md

test: $(VENV)/requirements-test.txt ## Every test; those that need root skip without it
	@scripts/install-packages build test
	@scripts/unpack-program target/promtool promtool promtool prometheus
	@scripts/unpack-program target/etcd etcd etcd-server
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-4} $(CARGO) test --workspace --locked

lint: python $(VENV)/requirements-test.txt $(VENV)/requirements-lint.txt ## Formatting and static checks
	@scripts/install-packages build lint
	$(CARGO) fmt --all --check
	$(CARGO) check --workspace --locked
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) clippy --manifest-path fuzz/Cargo.toml --target-dir target/fuzz --no-default-features --locked -- -D warnings
	$(VENV)/bin/cargo-deny --locked check --hide-inclusion-graph licenses bans sources
	shellcheck .ci/run scripts/* systemd/debian/p*
	scripts/check-unit
	clang-format --dry-run --Werror $$(git ls-files '*.c' '*.h')
	$(VENV)/bin/buf lint control-api
	$(API_REFERENCE)
	@diff -u docs/api.md target/api.md || { echo 'error: docs/api.md is stale; run `make api-reference`' >&2; exit 1; }
	$(VENV)/bin/ruff check $(RUFF) $(PYTHON_SOURCES)
	$(VENV)/bin/ruff format $(RUFF) --check $(PYTHON_SOURCES)
	PATH="$(CURDIR)/$(VENV)/bin:$$PATH" $(PROTOC) --mypy_out=quiet:$(STUBS) --mypy_grpc_out=quiet:$(STUBS)
	MYPYPATH=$(STUBS) $(VENV)/bin/mypy --config-file examples/python/mypy.ini --strict $(PYTHON_SOURCES)

# Not part of `lint`, since the database is on the internet.
advisories: $(VENV)/requirements-lint.txt ## The dependencies, against the RustSec database of security advisories
	@$(VENV)/bin/cargo-deny --locked fetch db || { \
		echo "error: nothing was checked: the advisory database cannot be fetched; run this where github.com can be reached" >&2; \
		exit 1; }
	$(VENV)/bin/cargo-deny --locked check --hide-inclusion-graph advisories

fuzz: $(VENV)/requirements-fuzz.txt ## Every fuzz target, side by side, for ten minutes
	@scripts/install-packages build
	PATH="$(CURDIR)/$(VENV)/bin:$$PATH" scripts/fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)

bench: build ## The engine's time for each packet, then the gateway beside other relays, as root
	$(CARGO) bench --locked -p mbms-engine --bench forwarding
	@scripts/unpack-peers target/peers
	$(AS_ROOT) target/release/mbms-perf compare --chart target/compare.svg $(COMPARE)

package: ## A Debian package, in target/debian
	@scripts/install-packages build package
	$(CARGO) build --profile $(PROFILE) --locked --workspace --bins
	scripts/build-package target/debian $(BUILT) $(PROGRAMS)

check-release: $(VENV)/requirements-lint.txt ## The promises of compatibility, against each release in git history
	@scripts/install-packages build
	CARGO="$(CARGO)" scripts/check-release

check-install: check-package check-cargo-install ## Both ways to install, each up to the demo

check-package: package ## Install, use, upgrade and purge the package in a clean root, as root
	@scripts/install-packages check-package
	$(AS_ROOT) scripts/check-package target/clean-root target/debian/mbms-gateway_*.deb $(PROGRAMS)

check-cargo-install: ## The demo, after `cargo install` of the last commit
	@scripts/install-packages build
	CARGO="$(CARGO)" scripts/check-cargo-install $(PROFILE) $(PROGRAMS)

# Without root it only says that it is skipped, which needs no package.
check-vm: $(if $(DEB)$(AS_ROOT),,package) ## The package under systemd in a Debian guest, as root
	@python3 -u -m vm --package $(or $(DEB),target/debian/mbms-gateway_*.deb) \
		$(KERNEL:%=--kernel %) $(ACCEL:%=--accelerator %) $(TESTS)

# The copy of a list of requirements marks them as installed.
$(VENV)/requirements.txt: examples/python/requirements.txt
	@scripts/install-packages python
	python3 -m venv --clear $(VENV)
	$(VENV)/bin/pip install --quiet --requirement $<
	@cp $< $@

$(VENV)/requirements-%.txt: examples/python/requirements-%.txt $(VENV)/requirements.txt
	$(VENV)/bin/pip install --quiet --requirement $<
	@cp $< $@
