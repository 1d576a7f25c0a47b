# Everything is built as the user. What needs root is run through scripts/as-root.

CARGO ?= cargo
AS_ROOT := $(CURDIR)/scripts/as-root
RUN_AS_ROOT := --config 'target."cfg(unix)".runner = ["$(AS_ROOT)"]'
RUN_IN_GUEST := --config 'target."cfg(unix)".runner = ["$(CURDIR)/scripts/guest", "--run"]'

# The namespace tests mostly wait, so more of them than there are CPUs may run at once.
export RUST_TEST_THREADS ?= 4

.PHONY: build deb setup guest demo test test-only test-guest test-units test-install lint
.PHONY: simulate soak fuzz bench figures clean help

build: ## Build target/release/pith
	$(CARGO) build --release -p pith

deb: build ## Build a Debian package in target/debian
	packaging/build-deb target/release/pith target/debian

setup: ## Install the Debian packages that the other targets need
	scripts/setup

guest: setup ## Fetch the kernel that the tests boot under QEMU
	scripts/guest --prepare

demo: ## Run three routers and their hosts in network namespaces
	$(CARGO) run $(RUN_AS_ROOT) --release -p pith -- demo

# The linters use the time that the namespace tests leave idle.
test: ## Run the linters and every test
	$(CARGO) test --workspace --no-run
	$(MAKE) -j --keep-going test-only lint

test-only: ## Run every test, without the linters
	$(CARGO) test $(RUN_AS_ROOT) --workspace --no-fail-fast

test-guest: ## Run the forwarding tests wholly inside the guest, on its kernel's veth
	GUEST_SECONDS=1800 $(CARGO) test $(RUN_IN_GUEST) --release -p pith --test router -- \
		--test-threads 1 --skip offload --skip ten_thousand $(or $(ARGS),forwarding:: senders::)

test-units: deb ## Install the package in the guest, and run its units under systemd
	packaging/try-units "$$(ls -t target/debian/*.deb | head -1)"

test-install: ## Install the last commit with `cargo install`, and run its demo elsewhere
	$(CARGO) install --locked --force --git file://$(CURDIR) --rev $$(git rev-parse HEAD) \
		--root target/installed pith
	cd / && $(AS_ROOT) $(CURDIR)/target/installed/bin/pith demo

lint: ## Run rustfmt and clippy
	$(CARGO) fmt --all --check
	rustfmt --edition 2024 --check fuzz/src/main.rs
	nice -n 19 $(CARGO) clippy --workspace --all-targets -- -D warnings

simulate: ## Check the protocols on 10,000 random networks
	$(CARGO) run --release -p pith-sim -- --seeds 10000 $(ARGS)

soak: ## Run six routers under traffic and faults; pass flags as in ARGS="--duration 20m"
	$(CARGO) run $(RUN_AS_ROOT) --release -p pith -- soak $(ARGS)

FUZZ_SECONDS ?= 45
fuzz: ## Fuzz each parser for FUZZ_SECONDS; ARGS may name some
	CARGO=$(CARGO) scripts/fuzz $(FUZZ_SECONDS) $(ARGS)

bench: ## Run the benchmarks; pass flags as in ARGS="--suite forwarding"
	$(CARGO) run $(RUN_AS_ROOT) --release -p pith -- bench $(ARGS)

figures: ## Run the benchmarks, and put their tables and chart in docs/performance.md
	mkdir -p target
	$(CARGO) run $(RUN_AS_ROOT) --release -p pith -- bench --markdown $(ARGS) >target/figures.md
	cp pith-bench.svg docs/performance.svg
	sed -i '/^## Figures$$/q' docs/performance.md
	{ echo; cat target/figures.md; echo '![The figures as a chart](performance.svg)'; } >>docs/performance.md

clean: ## Remove what was built
	$(CARGO) clean

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
