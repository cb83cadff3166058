CARGO_TARGET_DIR ?= target
EXTENSION := dist/lib/graft.so
CLI := dist/bin/graft
EXTENSION_FEATURES := --no-default-features --features extension
CLIPPY := cargo clippy --release --locked
VENV := .venv/bin
PYTEST := $(VENV)/pytest --numprocesses 2

# `.load graft` searches only the loader's built-in directories. /usr/local/lib is reached
# through the ldconfig cache, which holds nothing but lib* names.
LIBDIR ?= $(if $(wildcard /usr/lib64/libc.so.6),/usr/lib64,/usr/lib)

BINDIR ?= /usr/local/bin

# rustup's directory is missing from the PATH of a shell that is not a login shell.
export PATH := $(PATH):$(HOME)/.cargo/bin

.NOTPARALLEL:
.PHONY: all extension cli wheels setup venv demo lint check test e2e soak valgrind bench install uninstall clean

all: extension cli

extension: setup
	cargo rustc --release --locked --lib --crate-type cdylib $(EXTENSION_FEATURES)
	@scripts/place.sh "$(CARGO_TARGET_DIR)/release/libgraft.so" $(EXTENSION)

cli: setup
	cargo build --release --locked --bin graft
	@scripts/place.sh "$(CARGO_TARGET_DIR)/release/graft" $(CLI)

wheels: all
	@scripts/setup.sh wheels
	@scripts/wheels.sh dist/wheels

setup:
	@scripts/setup.sh build

venv:
	@scripts/setup.sh test

demo: extension
	@scripts/demo.sh $(EXTENSION)

# With --release, clippy shares its build scripts and C libraries with the real build.
# Installing the test tools is mostly waiting, and clippy runs meanwhile.
lint:
	@scripts/setup.sh lint
	cargo fmt --check
	$(CLIPPY) --all-targets -- -D warnings && $(CLIPPY) $(EXTENSION_FEATURES) -- -D warnings & \
	scripts/setup.sh test; setup=$$?; wait $$! && exit $$setup
	$(VENV)/ruff check
	$(VENV)/ruff format --check
	$(VENV)/mypy
	$(VENV)/python scripts/layout.py

# The quick part of `test`: no fuzzing, no simulation, and only the core end-to-end tests.
check: lint all
	cargo test --release --locked --lib -- --skip fuzz --skip sim::
	$(PYTEST) $(addprefix tests/e2e/,sqlite cli compatibility sync/test_round_trip.py sync/test_pull.py \
		sync/test_divergence.py history/test_time_travel.py history/test_gc.py packages/test_manual.py)

# The end-to-end tests spend part of their time waiting, and the Rust tests run in it.
test: lint all
	cargo test --release --locked --no-run
	nice cargo test --release --locked >dist/rust-tests.log 2>&1 & \
	$(PYTEST); e2e=$$?; wait $$!; rust=$$?; cat dist/rust-tests.log; exit $$((e2e || rust))

e2e: venv all
	$(PYTEST)

soak: venv all valgrind
	scripts/fuzz.sh
	GRAFT_SEEDS=0..100000 cargo test --release --locked --lib every_invariant -- --nocapture
	$(PYTEST) -m soak --timeout 3600

# Most other modules measure time or kill processes, which tells nothing more under valgrind.
VALGRIND_TESTS := attach commands connections history_tables read_only reserved_bytes restore shared_cache \
	sqlite_features time_travel

valgrind: venv all
	@scripts/setup.sh valgrind
	$(PYTEST) --valgrind --timeout 1800 -k 'not proxy' $(wildcard $(VALGRIND_TESTS:%=tests/e2e/*/test_%.py))

# For ten times the size: make bench BENCH="--rows 10000000 --repeats 1"
bench: venv all
	$(VENV)/pip install --quiet --disable-pip-version-check litestream-vfs==0.5.17
	PYTHONPATH=tests/e2e $(VENV)/python benches/bench.py $(BENCH)
	$(VENV)/python benches/replicators.py
	$(VENV)/python benches/proxy_load.py

install: all
	@scripts/place.sh $(EXTENSION) "$(DESTDIR)$(LIBDIR)/graft.so"
	@scripts/place.sh $(CLI) "$(DESTDIR)$(BINDIR)/graft"
	@echo "Installed $(DESTDIR)$(BINDIR)/graft and $(DESTDIR)$(LIBDIR)/graft.so. In sqlite3, type: .load graft"

uninstall:
	@scripts/place.sh --remove "$(DESTDIR)$(LIBDIR)/graft.so"
	@scripts/place.sh --remove "$(DESTDIR)$(BINDIR)/graft"

clean:
	rm -rf dist .venv
	cargo clean
