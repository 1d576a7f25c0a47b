# Everything is built as the user. What needs root is run through scripts/as-root.

CARGO ?= cargo
AS_ROOT := $(CURDIR)/scripts/as-root
RUN_AS_ROOT := --config 'target."cfg(unix)".runner = ["$(AS_ROOT)"]'

# The namespace tests mostly wait, so more of them than there are CPUs may run at once.
export RUST_TEST_THREADS ?= 4

.PHONY: build setup guest demo test lint simulate bench figures clean help

build: ## Build target/release/pith
	$(CARGO) build --release -p pith

setup: ## Install the Debian packages that the other targets need
	scripts/setup

guest: setup ## Fetch the kernel in which the tests run FRR
	scripts/guest --prepare

demo: ## Run three routers and their hosts in network namespaces
	$(CARGO) run $(RUN_AS_ROOT) --release -p pith -- demo

test: lint ## Run the linters and every test
	$(CARGO) test $(RUN_AS_ROOT) --workspace --no-fail-fast

lint: ## Run rustfmt and clippy
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets -- -D warnings

simulate: ## Check the protocols on 10,000 random networks
	$(CARGO) run --release -p pith-sim -- --seeds 10000 $(ARGS)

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
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "%-10s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
