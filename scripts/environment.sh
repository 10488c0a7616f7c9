# Sourced by the other scripts: makes .venv if need be, installs edgepitch with the given extras, and activates it.
# PYTHON chooses the interpreter of a new environment.

cd "$(dirname "${BASH_SOURCE[0]}")/.."

enter_environment() {
    [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
    # shellcheck disable=SC1091
    source .venv/bin/activate
    echo "Installing edgepitch[$1] in .venv"
    pip install --quiet --constraint scripts/constraints.txt --editable ".[$1]"
}
