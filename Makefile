# Every target sets up .venv by itself. Choose another Python with `make PYTHON=python3.13`.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# NumPy's threads would only fight the tests' own processes for the cores.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest \
	--numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo smoke test test-slow release-check coverage lint docs reference picture constraints

demo: .venv/installed
	test -e demo/fdrflow.toml || $(BIN)/fdrflow init demo > /dev/null
	$(BIN)/fdrflow run --config demo/fdrflow.toml
	$(BIN)/fdrflow report --config demo/fdrflow.toml --out demo/report.html
	@echo "Next: . .venv/bin/activate && cd demo && fdrflow explain free-shipping"

# A user's first hour, with no test tools: a night as a flow, its replay and its report.
smoke: .venv/installed
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && cd "$$folder" && \
		unset PREFECT_API_URL && export PREFECT_HOME="$$folder/prefect" && \
		$(BIN)/fdrflow init project > /dev/null && cd project && \
		$(BIN)/fdrflow check && $(BIN)/fdrflow run && $(BIN)/fdrflow verify && \
		$(BIN)/fdrflow experiments && $(BIN)/fdrflow report --out report.html

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-slow
	$(PYTEST) -m "slow and not release"

release-check: .venv/installed-slow
	$(PYTEST) -m release

coverage: .venv/installed-dev
	$(PYTEST) -m "not slow" --cov

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-docs
	$(BIN)/mkdocs build

reference: .venv/installed
	$(BIN)/python -m docs.generate

picture: .venv/installed-dev
	$(BIN)/python -m docs.generate.picture

# Moves every pin to the newest release that fits, for all the Pythons that we support.
constraints: .venv/installed-dev
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --upgrade \
		--quiet --no-header --no-annotate --output-file constraints.txt

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("fdrflow needs Python 3.11 or later; name one, as in: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: .venv/pyvenv.cfg pyproject.toml constraints.txt
	@echo "Installing fdrflow into .venv; the first time takes a few minutes."
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: .venv/pyvenv.cfg pyproject.toml constraints.txt
	@echo "Installing fdrflow and its test tools into .venv; the first time takes a few minutes."
	$(INSTALL) --editable '.[dask,dev]'
	@# It pins an old NumPy and pandas, but the tests use only parts that work with ours.
	$(INSTALL) --no-deps gbstats==0.8.0
	@touch $@ .venv/installed

.venv/installed-slow: .venv/installed-dev
	@echo "Installing the warehouses' drivers into .venv."
	$(INSTALL) --editable '.[mysql,snowflake,bigquery,databricks,redshift,test-slow]'
	@touch $@

.venv/installed-docs: .venv/installed
	$(INSTALL) --editable '.[docs]'
	@touch $@
