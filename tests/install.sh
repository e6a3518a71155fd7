#!/usr/bin/env bash
# Install the committed project as a user would, outside the checkout: a wheel without extras, and
# a git URL with the extra `plot`.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv env
env/bin/pip wheel --quiet --no-deps "git+file://$repository"
env/bin/pip install --quiet mojax-*.whl
env/bin/python -m mojax JOS1 --n 50 --l1 --out out 2>errors
test -s out/front.csv
grep -F 'mojax[plot]' errors
env/bin/python -c "import importlib.resources as r; assert r.files('mojax').joinpath('py.typed').is_file()"

env/bin/pip uninstall --quiet --yes mojax
# Older versions of pip refuse a named URL that has no host.
env/bin/pip install --quiet "mojax[plot] @ git+file://localhost$repository"
env/bin/python -m mojax JOS1 --n 50 --l1 --out out
test -s out/front.png
env/bin/mojax --version
