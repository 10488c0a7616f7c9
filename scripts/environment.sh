# Sourced by the other scripts: makes .venv if need be, installs edgepitch with the given extras, and activates it.
# PYTHON chooses the interpreter of a new environment.

cd "$(dirname "${BASH_SOURCE[0]}")/.."

enter_environment() {
    if [ ! -x .venv/bin/pip ]; then
        echo "Making the environment .venv"
        "${PYTHON:-python3}" -m venv .venv
    fi
    # shellcheck disable=SC1091
    source .venv/bin/activate
    echo "Installing edgepitch[$1] in .venv, which takes a few minutes the first time"
    pip install --constraint scripts/constraints.txt --editable ".[$1]" | show_steps
}

# A short line for each step of pip's work. Its warnings and errors do not pass through here.
show_steps() {
    local line
    while IFS= read -r line; do
        case $line in
            Collecting*) echo "  fetching $(echo "${line#Collecting }" | cut -d ' ' -f 1)" ;;
            *"Building wheel for"*started) echo "  compiling $(echo "${line#*wheel for }" | cut -d ' ' -f 1)" ;;
            "Installing collected"*) echo "  unpacking" ;;
        esac
    done
}
