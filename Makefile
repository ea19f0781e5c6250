PYTHON ?= python3
BIN := .venv/bin
# One BLAS thread: the matrices are small, and the tests run side by side.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint test-oldest test-install docs vignettes vignettes-quick bench bench-statistics

demo: .venv/base
	$(BIN)/python vignettes/quickstart.py

test: .venv/dev
	$(BIN)/pytest -q -n 2

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The lower bounds of setup.cfg. They have wheels for Python 3.10 and 3.11, and need two older companions.
# cellreg is imported before the test tools are installed, since they would hide a missing dependency.
OLDEST = "pyparsing<3.3" $(shell sed -n 's/^    \([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	printf '%s\n' $(OLDEST) > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install -q -c .venv-oldest/constraints.txt -e .
	.venv-oldest/bin/python -c "import cellreg, cellreg.sklearn, cellreg.report.sheet"
	.venv-oldest/bin/pip install -q -c .venv-oldest/constraints.txt -e ".[test]" "pyarrow<18"
	.venv-oldest/bin/pytest -q -n 2

test-install: .venv/dev
	PYTHON=$(PYTHON) bash .ci/check-install

docs: .venv/dev
	$(BIN)/sphinx-build -q -E -W -c docs . build/site
	@echo "Open build/site/index.html"

vignettes: .venv/dev
	$(BIN)/python vignettes/build.py

vignettes-quick: .venv/dev
	$(BIN)/python vignettes/build.py --quick

bench: .venv/dev .venv-robpy/ready
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/mixed.py lme4 statsmodels

bench-statistics: .venv/dev
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/detection.py
	$(BIN)/python benchmarks/intervals.py
	$(BIN)/python benchmarks/census.py
	$(BIN)/python benchmarks/census.py --seed 1 --cellmr-every 4
	$(BIN)/python benchmarks/real_tables.py
	$(BIN)/python benchmarks/targets.py
	$(BIN)/python benchmarks/omics.py
	$(BIN)/python benchmarks/wide.py
	$(BIN)/python benchmarks/analysis.py
	$(BIN)/python benchmarks/departures.py

.venv/base: setup.cfg setup.py pyproject.toml $(wildcard cellreg/engine/kernels/*.[ch])
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/dev: .venv/base
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

# robpy needs older libraries than cellreg admits.
.venv-robpy/ready:
	$(PYTHON) -m venv .venv-robpy
	.venv-robpy/bin/pip install -q robpy==0.0.6 "scikit-learn<1.6" "pandas<3" "numpy<2.3"
	touch $@
