# Sourced by `run` and `test`: makes .venv beside the package, and installs into it when needed.
set -euo pipefail
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
bin="$root/.venv/bin"

install_extras() {
    local stamp="$root/.venv/installed-$1" sources
    sources="$(cat "$root/pyproject.toml" "$root/setup.py" "$root"/torch_relunmd/native/c/{,*/}*.[ch] | cksum)"
    [[ "$(cat "$stamp" 2>/dev/null)" == "$sources" ]] && return
    echo "Setting up $root/.venv; this takes a few minutes the first time." >&2
    [[ -x "$bin/pip" ]] || "${PYTHON:-python3}" -m venv "$root/.venv"
    local pip=("$bin/pip" install --quiet --disable-pip-version-check)
    "${pip[@]}" torch==2.13.0 >&2
    "${pip[@]}" --editable "$root[$1]" >&2
    echo "$sources" >"$stamp"
}
