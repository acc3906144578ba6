# `make help` lists the targets. Those that make network namespaces use sudo unless run as root.

CARGO ?= cargo
CARGO_TARGET_DIR ?= target
# The Leipzig mesh as a NetJSON file. Without it, that benchmark is reported as skipped.
LEIPZIG ?= ../shared/topologies/leipzig.json
# Passed on, as in `make bench ARGS="--scenario cut"` or `make test ARGS="--test faults"`.
ARGS ?=
ARCHITECTURES ?= amd64 arm64 armhf
FUZZ_TARGETS ?= wire engine auth closed control
FUZZ_SECONDS ?= 60

# Debian packages.
LAB_PACKAGES := gcc libc6-dev iproute2 iputils-ping nftables
BENCH_PACKAGES := $(LAB_PACKAGES) babeld bird2
RADIO_PACKAGES := $(BENCH_PACKAGES) busybox-static dnsmasq-base hostapd iw kmod libelf1 qemu-system-x86 \
    wireguard-tools wireless-regdb wpasupplicant
NAME_PACKAGES := dbus-daemon dnsmasq-base graphviz libsystemd-shared libxml2-utils
SERVICE_PACKAGES := acl debhelper systemd
TEST_PACKAGES := $(RADIO_PACKAGES) $(NAME_PACKAGES) $(SERVICE_PACKAGES) \
    avahi-daemon chromium curl cyclonedds-tools gpsd iptables procps prometheus python3 tcpdump tmux tshark util-linux
LINT_PACKAGES := gcc libc6-dev clang-format eslint lua-check node-typescript shellcheck
DEB_PACKAGES := gcc libc6-dev debhelper lintian
GUEST_PACKAGES := cpio e2fsprogs kmod qemu-system-arm qemu-system-x86 systemd

INSTALL_PACKAGES := scripts/install-packages
AS_ROOT := $(CURDIR)/scripts/as-root
# Without the history in git this fails, and so do the tests that need it; the others still run.
BUILD_RELEASES := tests/compatibility/build-releases || true
C_SOURCES = $(shell find netns-tests packaging -name '*.c')
SHELL_SCRIPTS = $(shell grep -rlE '^.!/(usr/)?bin/(env )?(ba)?sh' . --exclude-dir=target --exclude-dir=build --exclude-dir=.git)

.PHONY: build deb test-deb demo test bench simulate bench-radio soak hostile fuzz lint deps help

build: ## Build manetd, manetctl and the lab in target/release
	$(CARGO) build --release --workspace

deb: ## Build a Debian package for each of ARCHITECTURES in target/deb, and check it with lintian
	@$(INSTALL_PACKAGES) $(DEB_PACKAGES)
	$(CARGO) build --example manuals
	set -e; for architecture in $(ARCHITECTURES); do \
	    programs=$$(packaging/compile $$architecture $(CARGO_TARGET_DIR)/deb/build); \
	    package=$$(packaging/assemble $$architecture "$$programs" \
	        $(CARGO_TARGET_DIR)/debug/examples/manuals $(CARGO_TARGET_DIR)/deb); \
	    lintian --allow-root --fail-on error,warning "$$package"; \
	done

test-deb: deb ## Install each package in an emulated computer with radios, and cut its power
	@$(INSTALL_PACKAGES) $(GUEST_PACKAGES)
	set -e; for package in $(ARCHITECTURES:%=$(CARGO_TARGET_DIR)/deb/manetd_*_%.deb); do \
	    case $$package in *_armhf.deb) packaging/pi-zero/run "$$package" ;; esac; \
	    "$(AS_ROOT)" packaging/guest/run "$$package"; \
	done

demo: ## Start a small mesh, ping across it, and cut a link under a call
	@$(INSTALL_PACKAGES) $(LAB_PACKAGES)
	$(CARGO) build --workspace
	@"$(AS_ROOT)" $(CARGO_TARGET_DIR)/debug/lab demo

# Cargo builds as the caller; only the test programs run as root.
# The lab's tests mostly wait, so more of them run at once than a small machine has processors.
test: export RUST_TEST_THREADS ?= 4
test: ## Run all tests
	@$(INSTALL_PACKAGES) $(TEST_PACKAGES)
	$(CARGO) build --workspace --bins --examples
	$(if $(if $(ARGS),$(findstring compatibility,$(ARGS)),all),$(BUILD_RELEASES))
	$(if $(ARGS),,scripts/test-all) \
	    $(CARGO) --config "target.'cfg(unix)'.runner = ['$(AS_ROOT)']" test --workspace --no-fail-fast $(ARGS)

bench: ## Measure manetd beside its peers, without airtime and on shared air; the results go to target/bench
	@$(INSTALL_PACKAGES) $(BENCH_PACKAGES)
	$(CARGO) build --release --workspace
	@mkdir -p $(CARGO_TARGET_DIR)/bench
	"$(AS_ROOT)" $(CARGO_TARGET_DIR)/release/lab bench --leipzig "$(LEIPZIG)" --out $(CARGO_TARGET_DIR)/bench $(ARGS)
	$(if $(ARGS),,"$(AS_ROOT)" $(CARGO_TARGET_DIR)/release/lab bench --air --repeats 1 --out $(CARGO_TARGET_DIR)/bench/air)

simulate: ## Run the shared-air scenarios in simulated time; ARGS names scenarios and profiles
	$(CARGO) bench -p manetd-proto --bench air -- $(ARGS)

bench-radio: ## Measure it on emulated radios, beside 802.11s, batman-adv and babeld
	@$(INSTALL_PACKAGES) $(RADIO_PACKAGES)
	$(CARGO) build --release --workspace
	@mkdir -p $(CARGO_TARGET_DIR)/bench-radio
	"$(AS_ROOT)" $(CARGO_TARGET_DIR)/release/lab bench --radio --out $(CARGO_TARGET_DIR)/bench-radio $(ARGS)

soak: ## Lay random faults on 30 daemons for 20 minutes; ARGS="--minutes 5" shortens it
	@$(INSTALL_PACKAGES) $(LAB_PACKAGES)
	$(CARGO) build --workspace
	"$(AS_ROOT)" $(CARGO_TARGET_DIR)/debug/lab soak --out $(CARGO_TARGET_DIR)/soak $(ARGS)

hostile: ## Run the tests of liars and floods for a minute each, and print their figures
	TRIAL_SECONDS=60 $(MAKE) test ARGS="--test liars --test load -- --include-ignored --nocapture $(ARGS)"

# The targets are built with the versions in manetd's own lock file.
fuzz/Cargo.lock: Cargo.lock
	cp $< $@

# The targets are safe Rust, so a sanitizer would add little, and it needs a nightly compiler.
fuzz: fuzz/Cargo.lock ## Run each fuzz target for FUZZ_SECONDS; needs `cargo install cargo-fuzz`
	@$(INSTALL_PACKAGES) g++
	set -e; for target in $(FUZZ_TARGETS); do \
	    mkdir -p fuzz/corpus/$$target; \
	    $(CARGO) fuzz run --sanitizer none --debug-assertions --codegen-units 16 $$target \
	        fuzz/corpus/$$target $$(ls -d fuzz/seeds/$$target 2>/dev/null) -- \
	        -max_total_time=$(FUZZ_SECONDS) -timeout=20 -len_control=10; \
	done

lint: fuzz/Cargo.lock ## Check formatting, and run the linters
	@$(INSTALL_PACKAGES) $(LINT_PACKAGES)
	$(CARGO) fmt --all --check
	$(CARGO) clippy --workspace --all-targets -- -D warnings
	$(CARGO) fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) clippy --manifest-path fuzz/Cargo.toml --target-dir $(CARGO_TARGET_DIR) --no-default-features -- -D warnings
	shellcheck $(SHELL_SCRIPTS)
	NODE_PATH=/usr/share/nodejs eslint --format unix --max-warnings 0 src/control/web/page.js
	tsc --noEmit --allowJs --checkJs --strict --target es2020 src/control/web/page.js
	clang-format --style=file:ns3/.clang-format --dry-run --Werror $(C_SOURCES)
	$(MAKE) -C ns3 lint
	wireshark/lint $(CARGO_TARGET_DIR)

deps: ## Install every Debian package that the other targets use
	@$(INSTALL_PACKAGES) $(sort $(TEST_PACKAGES) $(DEB_PACKAGES) $(GUEST_PACKAGES) $(LINT_PACKAGES))

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)
