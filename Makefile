# A distribution's Python is built with optimizations, and runs the tests a quarter faster than one from pyenv.
SYSTEM_PYTHON := $(shell /usr/bin/python3 -c 'import ensurepip, sys; sys.version_info >= (3, 11) and print(sys.executable)' 2>/dev/null)
PYTHON ?= $(or $(SYSTEM_PYTHON),python3)
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
COLLECTIONS := $(abspath $(VENV))/collections
export PATH := $(BIN):$(PATH)
unexport PYTHONDONTWRITEBYTECODE
# It takes two tests with a cluster to keep a core busy. More only add idle clusters, which cost CPU too.
WORKERS ?= 4
PYTEST = $(BIN)/pytest -n $(WORKERS) --durations=15 --dist loadgroup --no-loadscope-reorder

.PHONY: demo picture leak-table unit test test-all real matrix bench lint sanity dist setup lab releases clean

demo: $(VENV)/.base
	@$(BIN)/python tests/demo.py

picture: setup
	$(BIN)/python tests/picture.py docs/live.svg

leak-table: setup
	$(BIN)/python tests/leak_table.py

unit: setup releases
	$(BIN)/pytest -n 3 --dist loadfile -o testpaths=tests/unit $(ARGS)

test: setup releases
	$(PYTEST) -m "not long" -o testpaths="tests/integration tests/unit" $(ARGS)

test-all: setup lab
	$(PYTEST) $(ARGS)

# On a real k3s or RKE2: the scenarios and the conformance tests. ARGS=tests/system runs the slower fleets as well.
SCENARIOS := $(patsubst %,tests/system/test_%.py,jobs_with_pods both_tokens sync_after_manual_rotation failed_joins growth changed_servers nodes_outside \
  token_copies status discover restore restore_rke2 s3_upload revoke certificates encryption_key)
CLUSTERS ?= $(if $(RKE2_BINARY),1,2)
real: setup $(VENV)/image/ready
	@test -f "$(K3S_BINARY)$(RKE2_BINARY)" || { echo "Name one binary: make real K3S_BINARY=/path/to/k3s, or RKE2_BINARY=/path/to/rke2"; exit 1; }
	@test -z "$(IMAGES)$(RKE2_BINARY)" || test -d "$(IMAGES)" || { echo "Name a folder of image archives: IMAGES=/path/to/images"; exit 1; }
	K3S_BINARY="$(abspath $(K3S_BINARY))" RKE2_BINARY="$(abspath $(RKE2_BINARY))" IMAGES="$(abspath $(IMAGES))" K3STOKEN_REQUIRE_SYSTEM_HOSTS=1 \
	  $(BIN)/pytest -n $(CLUSTERS) --durations=0 --durations-min=10 --dist loadgroup -o testpaths="$(SCENARIOS) tests/lab" \
	  --ignore tests/system/test_against_systemd.py $(ARGS)

# These cases restart servers all the time.
matrix: WORKERS = 3
matrix: setup lab
	K3STOKEN_FULL_MATRIX=1 $(PYTEST) -k "test_one_rerun_finishes or variant" $(ARGS)

bench: setup
	cd tests && $(BIN)/python -m benchmarks $(ARGS)

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy plugins packaging kubectl-k3stoken
	$(BIN)/ansible-lint --offline

# ansible-test wants the collection at its own path, with no symlink on the way.
sanity: dist
	rm -rf $(VENV)/sanity
	$(BIN)/ansible-galaxy collection install --force -p $(VENV)/sanity dist/k3stoken-fleet-*.tar.gz
	cd $(VENV)/sanity/ansible_collections/k3stoken/fleet && git init -q && echo tests/output > .gitignore && \
	  mkdir -p tests/sanity && cp $(CURDIR)/tests/sanity/config.yml tests/ && \
	  cp $(CURDIR)/tests/sanity/ignore.txt tests/sanity/ignore-$$(ansible-test --version | grep -o '2\.[0-9]*' | head -1).txt && \
	  $(BIN)/ansible-test sanity --venv --python $$(python -c 'import sys; print("%d.%d" % sys.version_info[:2])') $(ARGS)
	$(BIN)/pip install --quiet galaxy-importer
	cd dist && $(BIN)/python -m galaxy_importer.main k3stoken-fleet-*.tar.gz

dist: setup
	$(BIN)/ansible-galaxy collection build --force --output-path dist
	$(BIN)/python -m build --wheel --no-isolation --outdir dist
	$(BIN)/python packaging/krew.py dist $(RELEASE_URL)

setup: $(VENV)/.dev

lab: $(VENV)/image/ready releases

releases: $(VENV)/oldest/.ready $(VENV)/newest/.ready

clean:
	rm -rf $(VENV) dist

# The collection is linked into the venv, so that edits count at once.
$(VENV)/.base: tests/requirements.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -r $<
	mkdir -p $(COLLECTIONS)/ansible_collections/k3stoken/fleet
	ln -sfn $(abspath galaxy.yml meta playbooks plugins roles) $(COLLECTIONS)/ansible_collections/k3stoken/fleet/
	echo $(COLLECTIONS) > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/k3stoken.pth"
	touch $@

$(VENV)/.dev: $(VENV)/.base tests/requirements-dev.txt
	$(BIN)/pip install --quiet -r tests/requirements-dev.txt
	touch $@

# The ends of the supported range of ansible-core. Each needs a Python of its own time.
$(VENV)/oldest/.ready: CORE = 'ansible-core~=2.18.0'
$(VENV)/oldest/.ready: PYTHONS = 3.11 3.12 3.13
$(VENV)/newest/.ready: CORE = ansible-core
$(VENV)/newest/.ready: PYTHONS = 3.15 3.14 3.13
$(VENV)/%/.ready: $(VENV)/.base
	if python=$$(tests/find-python $(PYTHONS)); then \
	  $$python -m venv $(@D) && $(@D)/bin/pip install --quiet $(CORE) && \
	  cp $(VENV)/lib/*/site-packages/k3stoken.pth $(@D)/lib/*/site-packages/ && touch $@; \
	else echo "WARNING: none of Python $(PYTHONS) is here, so tests on the $* ansible-core will be skipped"; fi

$(VENV)/image/ready: tests/lab/build-image | $(VENV)/.base
	if [ "$$(id -u)" = 0 ] && command -v debootstrap && command -v systemd-nspawn; then $< $(abspath $(@D)); \
	else echo "WARNING: SYSTEM HOSTS WILL NOT BE TESTED. They need root, debootstrap and systemd-nspawn"; fi
