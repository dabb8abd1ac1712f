CARGO ?= cargo

.PHONY: build demo test lint bench

build: ## The programs, in target/release
	@scripts/install-packages build
	$(CARGO) build --release --locked --bins

demo: build ## 20 talk groups on a bearer with 4 slots, for 15 s
	$(CARGO) run --release --locked --quiet --bin mbms-perf -- demo

test: ## Every test; those that need root skip without it
	@scripts/install-packages build test
	RUST_TEST_THREADS=$${RUST_TEST_THREADS:-4} $(CARGO) test --workspace --locked

lint: ## Formatting and static checks
	@scripts/install-packages build lint
	$(CARGO) fmt --all --check
	$(CARGO) check --workspace --locked
	$(CARGO) clippy --workspace --all-targets --locked -- -D warnings
	shellcheck .ci/run scripts/*
	clang-format --dry-run --Werror $$(git ls-files '*.c')

bench: ## The engine's time for each packet
	@scripts/install-packages build
	$(CARGO) bench --locked -p mbms-engine --bench forwarding
