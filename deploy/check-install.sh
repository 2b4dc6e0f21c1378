#!/usr/bin/env bash
# Install the last commit outside the checkout, from a wheel and from a git URL, and run the demo.
# With uv on the PATH:  deploy/check-install.sh python3.11 python3.13
set -euo pipefail

checkout=$(git -C "$(dirname "$0")" rev-parse --show-toplevel)
commit=$(git -C "$checkout" rev-parse HEAD)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

git clone --quiet "$checkout" source
uv build --quiet --out-dir dist source  # the wheel is built from the source distribution
rm -rf source

for python in "${@:-python3}"; do
    for origin in dist/*.whl "git+file://$checkout@$commit"; do
        echo "== $python, $origin"
        rm -rf environment
        uv venv --quiet --python "$python" environment
        uv pip install --quiet --compile-bytecode --python environment/bin/python "$origin"
        (cd "$(mktemp -d -p .)" && ../environment/bin/glskf demo 2>log) || {
            cat ./*/log >&2
            exit 1
        }
    done
done
echo "PASSED"
