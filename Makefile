# Every target sets up .venv first, and rebuilds the extensions whose sources changed.
PYTHON ?= python3
VENV ?= .venv
# What pip is asked for to get PyTorch. Where that brings the CUDA build, which is gigabytes, name
# the CPU build's wheel or index: make test-all TORCH="torch --index-url ..."
TORCH ?= torch==2.13.0
# The Python for test-petsc. Name one that has gtrs[mpi,test] and petsc4py, to install nothing.
PETSC_PYTHON ?= $(BIN)/python
# What test-arm, test-windows and wheel run: the kernels, the threads, and each engine against an
# exact judge. Under an emulator the whole suite, TESTS=tests, takes far longer.
TESTS ?= $(addprefix tests/kernels/test_,$(addsuffix .py,fma twofold posed small)) \
	$(addprefix tests/api/test_,$(addsuffix .py,threads memory trs)) \
	$(addprefix tests/engines/test_,$(addsuffix .py,banded false_claims differential small_routes))
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
CYTHON := $(wildcard gtrs_ext/*.pyx gtrs_ext/*.pxd gtrs_ext/*/*.pyx gtrs_ext/*/*.pxd)
SOURCES := setup.py $(CYTHON) $(wildcard gtrs_ext/*/*.h)
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
# Byte-compiling every module of the tools would take most of the time, so leave it to first use.
INSTALL := $(BIN)/pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE
ASV := cd benchmarks && $(BIN)/asv machine --yes >/dev/null && $(BIN)/asv

.PHONY: demo test test-all test-petsc test-arm test-windows lint docs pictures bench bench-quick \
	sanitize packages wheel clean

demo: $(VENV)/built
	$(BIN)/python examples/demo.py

test: $(VENV)/built $(VENV)/tools
	$(PYTEST)

# Also the tests that need PyTorch, JAX or MPI, none of which may skip.
test-all: $(VENV)/built $(VENV)/tools $(VENV)/frameworks
	GTRS_TEST_ALL=1 $(PYTEST)

# Outside CI, since PETSc takes 20 minutes to compile. The example fails if it is missing.
test-petsc: $(if $(filter $(BIN)/python,$(PETSC_PYTHON)),$(VENV)/built $(VENV)/petsc)
	GTRS_TEST_ALL=1 $(PETSC_PYTHON) -m pytest tests/integrations/test_mpi.py -k petsc
	$(dir $(PETSC_PYTHON))mpiexec -n 2 $(PETSC_PYTHON) examples/petsc_mesh.py

# Outside CI. Each builds under build/ for the other system, and runs TESTS in an emulator.
test-arm test-windows: test-%: $(VENV)/builders
	$(BIN)/python .ci/$*.py $(TESTS)

lint: $(VENV)/built $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(CYTHON) examples/cython/*.pyx
	$(BIN)/mypy
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

# The site, at build/docs/index.html. Any warning fails it.
docs: $(VENV)/built $(VENV)/tools
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/docs

# Redraws docs/images, which is committed so that the pages show it without a build.
pictures: $(VENV)/built $(VENV)/tools $(VENV)/frameworks
	$(BIN)/python docs/_site/draw.py

# ONLY is a pattern for the benchmarks' names. Results are saved under benchmarks/.asv.
bench: $(VENV)/built $(VENV)/tools
	$(ASV) run --python=same --show-stderr --set-commit-hash $$(git rev-parse HEAD) \
		$(if $(ONLY),--bench '$(ONLY)')

bench-quick: $(VENV)/built $(VENV)/tools
	export GTRS_BENCH_QUICK=1 && $(ASV) run --python=same --show-stderr --quick

# Builds a second copy under build/, so that the one in .venv stays as it is.
sanitize: $(VENV)/built $(VENV)/tools
	GTRS_SANITIZE=1 $(BIN)/python setup.py -q build --build-base build/sanitized \
		--build-lib build/sanitized/lib
	PYTHONPATH=$(abspath build/sanitized/lib) PYTHONMALLOC=malloc ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(PYTEST) --capture=sys

packages: $(VENV)/tools
	$(BIN)/python .ci/packages.py

# A manylinux wheel for PYTHON, in dist/. Listing cibuildwheel's builds checks its settings.
wheel: $(VENV)/builders $(VENV)/wheel-tools
	for system in linux macos windows; do \
		$(BIN)/cibuildwheel --platform $$system --print-build-identifiers || exit; done
	rm -rf build/lib.* build/wheel
	$(BIN)/pip wheel -q --no-build-isolation --no-deps -w build/wheel .
	$(BIN)/auditwheel repair -w build/wheel/repaired build/wheel/*.whl
	$(BIN)/python .ci/check_wheel.py build/wheel/repaired/*.whl $(TESTS)
	mkdir -p dist && cp build/wheel/repaired/*.whl dist && ls dist/*.whl

clean:
	rm -rf build dist *.egg-info gtrs_ext/*.so gtrs_ext/*/*.so $(VENV)/built

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/builders: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) "setuptools>=77" "Cython>=3.1" "numpy>=2.0" "scipy>=1.13"
	touch $@

# pip builds the first time. After that setup.py alone is enough, unless pyproject.toml has changed.
$(VENV)/built: $(VENV)/builders $(SOURCES)
	$(if $(filter $<,$?),$(INSTALL) --no-build-isolation -e ., \
		$(BIN)/python setup.py -q build_ext --inplace)
	touch $@

$(VENV)/wheel-tools: | $(VENV)/pyvenv.cfg
	$(INSTALL) auditwheel patchelf "cibuildwheel>=4,<5"
	touch $@

$(VENV)/tools: pyproject.toml | $(VENV)/built
	$(BIN)/python .ci/requirements.py dev >$(VENV)/tools.txt
	$(INSTALL) -r $(VENV)/tools.txt
	touch $@

$(VENV)/frameworks: pyproject.toml | $(VENV)/tools
	$(INSTALL) $(TORCH)
	$(INSTALL) jax mpi4py mpich
	touch $@

# PETSc finds the mpich wheel's mpicc on the path. It also needs a system BLAS (libopenblas-dev).
$(VENV)/petsc: | $(VENV)/tools
	$(INSTALL) mpi4py mpich wheel
	$(BIN)/pip install petsc
	$(BIN)/pip install petsc4py
	touch $@
