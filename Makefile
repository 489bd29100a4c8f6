# Each target first creates .venv, installs the pinned dependencies and compiles the kernels.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
KERNELS := $(wildcard $(addprefix pfqn/_kernels/*/*.,pyx pxd pxi h))

# pip would byte-compile every package and its tests on one core. What is imported is compiled once.
unexport PYTHONDONTWRITEBYTECODE
# cython-lint starts pycodestyle by name.
export PATH := $(abspath $(BIN)):$(PATH)

KERNEL_TESTS := $(addprefix tests/,_kernels productform catalog markov timing approximate simulation dynamics equivalence studies/test_sweep.py)

# A copy of the sources under build/, for kernels that are compiled in another way.
copy = rm -rf build/$(1) && mkdir -p build/$(1) && tar -c --exclude='*.so' \
	pfqn tests benchmarks docs setup.py pyproject.toml README.md LICENSE | tar -x -C build/$(1)

.PHONY: demo test test-lowest test-clang aarch64 lint cross-check fuzz sanitize benchmark packages docs browser build clean

demo: build
	$(BIN)/pfqn example cpu-disks | $(BIN)/pfqn solve -

# Threads of the BLAS would only spin while the other worker waits for a core.
test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: build $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/cython-lint pfqn/_kernels
	$(BIN)/lint-imports

# Each dependency at the floor that pyproject.toml states, in an environment of its own.
test-lowest: build
	$(PYTHON) -m venv --clear build/lowest
	$(BIN)/python -c "import tomllib; own = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
		print(*own['dependencies'], *own['optional-dependencies']['dask'], sep='\n')" \
		| sed 's/>=/==/' > build/lowest/floors.txt
	build/lowest/bin/python -m pip install --quiet --no-compile --requirement build/lowest/floors.txt \
		Ciw hypothesis jsonschema pandas pytest pytest-xdist setuptools Cython
	build/lowest/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	OPENBLAS_NUM_THREADS=1 PATH="$(abspath build/lowest/bin):$$PATH" \
		build/lowest/bin/pytest -n 2 --dist worksteal -W "ignore::DeprecationWarning"

cross-check: build $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.cross_check -3000 22600

fuzz: build $(VENV)/.dev
	$(BIN)/python -m tests.fuzz 600

# The sanitizer's runtime must be loaded first, and Python itself leaks at exit.
sanitize: build $(VENV)/.dev
	$(call copy,sanitized)
	cd build/sanitized && PFQN_SANITIZE=1 python setup.py -q build_ext --inplace
	cd build/sanitized && ASAN_OPTIONS=detect_leaks=0 PYTHONPATH=. \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		python -m pytest -n 2 $(KERNEL_TESTS)

# The same tests, with kernels that clang has compiled.
test-clang: build $(VENV)/.dev
	$(call copy,clang)
	cd build/clang && CC=clang LDSHARED="clang -shared" python setup.py -q build_ext --inplace
	cd build/clang && PYTHONPATH=. python -m pytest -n 2 $(KERNEL_TESTS)

# This only compiles, against this machine's Python headers, and needs a cross-compiler.
aarch64: build
	$(call copy,aarch64)
	cd build/aarch64 && CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
		_PYTHON_HOST_PLATFORM=linux-aarch64 python setup.py -q build_ext

benchmark: build $(VENV)/.peers
	$(BIN)/python -m benchmarks $(CASES)

packages: build $(VENV)/.dev
	$(BIN)/python tests/check_packages.py

# Every warning is an error, so a broken link fails the build.
docs: build $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --builder html docs build/site
	@echo "The manual is at build/site/index.html"

# Playwright drives the system's own Chromium, and downloads none.
browser: build $(VENV)/.dev $(VENV)/.browser
	test -n "$$CHROMIUM" || command -v chromium || command -v chromium-browser || { \
		sudo=$$(test "$$(id -u)" = 0 || echo sudo); $$sudo apt-get update \
		&& $$sudo apt-get install --yes --no-install-recommends chromium fonts-dejavu-core; }
	$(BIN)/pytest tests/report/in_a_browser.py

build: $(VENV)/.built
	@$(BIN)/python -m compileall -q pfqn

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.built: pyproject.toml constraints.txt setup.py $(KERNELS) | $(BIN)/python
	$(INSTALL) setuptools Cython
	$(INSTALL) --no-build-isolation --editable .
	-$(BIN)/python -m compileall -qq -j 0 -x '/(tests|pip|Cython|setuptools)/' $(VENV)/lib
	touch $@

$(VENV)/.dev $(VENV)/.peers $(VENV)/.docs $(VENV)/.browser: pyproject.toml constraints.txt | $(VENV)/.built
	$(BIN)/python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb')) \
		['project']['optional-dependencies']['$(subst .,,$(notdir $@))'], sep='\n')" > $@.txt
	$(INSTALL) --requirement $@.txt
	touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info pfqn/_kernels/*.so pfqn/_kernels/*/*.so
