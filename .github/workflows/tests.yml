name: tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # The README's own commands, from a fresh clone.
  readme:
    name: ${{ matrix.system }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.15"]
        include:
          - { system: macos-15-intel, python: "3.13" } # the newest for which numba has a wheel there
    steps:
      - uses: actions/checkout@v5
        with: { persist-credentials: false }
      - uses: actions/setup-python@v6
        with: { python-version: "${{ matrix.python }}" }
      - uses: actions/setup-node@v5
        with: { node-version: 22, package-manager-cache: false }
      - run: npm install --no-package-lock --no-audit --no-fund
        working-directory: scripts/subscribers
      - run: python scripts/dev.py demo --duration 3
      - run: python scripts/dev.py test

  lowest:
    name: the lowest versions that pyproject.toml allows
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v5
        with: { persist-credentials: false }
      - uses: actions/setup-python@v6
        with: { python-version: "3.11" }
      - run: pip install uv
      - run: uv venv --python 3.11
      - run: uv pip install --resolution lowest-direct --only-binary ":all:" --no-binary alcmv-stream --editable ".[dev]"
      - run: .venv/bin/python -m pytest -n 3
