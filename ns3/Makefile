# The simulator, in build/. `ns3/run` calls this by itself.

CARGO ?= cargo
INSTALL_PACKAGES := ../scripts/install-packages
BUILD_PACKAGES := g++ libns3-dev
LINT_PACKAGES := $(BUILD_PACKAGES) black clang-format flake8 mypy

# Debian's pkg-config files for ns-3 give a broken include flag, so the libraries are named here.
NS3_MODULES := aodv olsr internet traffic-control wifi energy propagation mobility network core
# The time goes to ns-3 and the engine; more optimisation here would only slow the build.
CXXFLAGS ?= -O1
FLAGS := -std=c++17 -Wall -Wextra -Iengine -Imodel

SOURCES := $(wildcard model/*.cc scenario/*.cc)
HEADERS := $(wildcard engine/*.h model/*.h scenario/*.h)
OBJECTS := $(SOURCES:%.cc=build/%.o)
PYTHON := run evaluate losses tools tests
ENGINE := build/cargo/release/libmanetd_c.a
CRATE := --manifest-path engine/Cargo.toml

.PHONY: all packages test lint FORCE

all: packages
	@$(MAKE) --no-print-directory build/simulate

packages:
	@$(INSTALL_PACKAGES) $(BUILD_PACKAGES)

# Linked under another name, so that a simulation which starts meanwhile finds a whole program.
build/simulate: $(ENGINE) $(OBJECTS)
	@$(CXX) $(OBJECTS) $(ENGINE) $(NS3_MODULES:%=-lns3-%) $(LDFLAGS) -o $@.new
	@mv $@.new $@

build/%.o: %.cc
	@echo "Compiling $<"
	@mkdir -p $(@D)
	@$(CXX) $(FLAGS) $(CXXFLAGS) -MMD -MP -c $< -o $@

# The engine is built with the versions in manetd's own lock file.
engine/Cargo.lock: ../Cargo.lock
	@cp $< $@

$(ENGINE): engine/Cargo.lock FORCE
	+@$(CARGO) build --release --quiet $(CRATE) --target-dir build/cargo

test:
	@$(INSTALL_PACKAGES) python3
	python3 -m unittest discover --start-directory tests --top-level-directory .

lint: engine/Cargo.lock
	@$(INSTALL_PACKAGES) $(LINT_PACKAGES)
	$(CARGO) fmt $(CRATE) --check
	$(CARGO) clippy $(CRATE) --target-dir build/cargo -- -D warnings
	clang-format --dry-run --Werror $(SOURCES) $(HEADERS)
	black --quiet --check --diff --line-length 100 $(PYTHON)
	flake8 --max-line-length 100 --extend-ignore E203 $(PYTHON)
	mypy --strict --scripts-are-modules --cache-dir build/mypy run evaluate losses tools

-include $(OBJECTS:.o=.d)
