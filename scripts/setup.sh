# Sourced by the other scripts. Makes .venv in the checkout if need be, and installs fracjax there with $extras.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${FRACJAX_VENV:-$root/.venv}

if [ ! -x "$venv/bin/pip" ]; then
  for python in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11} ""; do
    if [ -z "$python" ]; then
      echo "fracjax needs Python 3.11 or later. Install it, or name it: PYTHON=/path/to/python $0" >&2
      exit 2
    fi
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && break
  done
  echo "Making a virtual environment in $venv" >&2
  "$python" -m venv "$venv"
fi

# The stamp is a copy of the requirements that were installed.
stamp="$venv/.installed-${extras:-base}"
if ! { echo "$root"; cat "$root/pyproject.toml"; } | cmp -s - "$stamp"; then
  echo "Installing fracjax and what it needs; this takes a minute or two, once." >&2
  "$venv/bin/python" -m pip install --quiet --editable "$root${extras:+[$extras]}" >&2
  { echo "$root"; cat "$root/pyproject.toml"; } > "$stamp"
fi
export PATH="$venv/bin:$PATH"
