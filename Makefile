PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# cython-lint looks for pycodestyle on the PATH.
export PATH := $(abspath $(BIN)):$(PATH)
KERNELS := $(wildcard dti_connect/kernels/*.pyx dti_connect/kernels/*.pxd dti_connect/kernels/*.h)
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder
INSTALLED := $(VENV)/.installed

.PHONY: install demo docs test test-quick lint sanitize clean

install: $(INSTALLED)

$(INSTALLED): setup.cfg setup.py pyproject.toml $(KERNELS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/dti-connect demo demo

docs: install
	$(BIN)/python scripts/manual_tables.py

test: install
	$(PYTEST)

test-quick: install
	$(PYTEST) -m 'not slow'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/cython-lint dti_connect/kernels
	$(BIN)/lint-imports

# The kernel tests under AddressSanitizer, on a copy of the package. Needs GCC on Linux.
sanitize: install
	rm -rf build/sanitize && mkdir -p build/sanitize/source
	cp -r dti_connect setup.py setup.cfg pyproject.toml README.md LICENSE build/sanitize/source
	CFLAGS=-fsanitize=address LDFLAGS=-fsanitize=address \
		$(BIN)/python -m pip install --quiet --no-deps --target build/sanitize build/sanitize/source
	cp -r tests build/sanitize
	cd build/sanitize && LD_PRELOAD=$$($(CC) -print-file-name=libasan.so) \
		ASAN_OPTIONS=detect_leaks=0 $(abspath $(BIN))/python -m pytest -c /dev/null \
		--rootdir . --import-mode=importlib tests/kernels

clean:
	rm -rf $(VENV) build dist demo *.egg-info dti_connect/kernels/*.so
