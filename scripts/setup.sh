# Sourced by the other scripts. Makes .venv in the checkout if need be, and installs fracjax there with $extras.
# FRACJAX_JAX=oldest or newest takes that end of the supported range of JAX, in .venv-oldest or .venv-newest.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${FRACJAX_VENV:-$root/.venv${FRACJAX_JAX:+-$FRACJAX_JAX}}

# The Pythons of these versions, on the PATH or under pyenv.
pythons() {
  for version in "$@"; do printf '%s\n' "python$version" "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*/bin/python; done
}
case ${FRACJAX_JAX:-} in
  "") minor=11 candidates=$(printf 'python3\npython\n'; pythons 3.14 3.13 3.12 3.11) options= ;;
  oldest)
    oldest=$(sed -n 's/^ *"jax>=\([0-9.]*\).*/\1/p' "$root/pyproject.toml")
    minor=11 candidates=$(pythons 3.11 3.12 3.13) options="--no-compile jax==$oldest jaxlib==$oldest" ;;
  newest) minor=12 candidates=$(pythons 3.14 3.13 3.12) options="--no-compile --upgrade jax jaxlib" ;;
  *) echo "FRACJAX_JAX: expected oldest or newest, got $FRACJAX_JAX." >&2; exit 2 ;;
esac

if [ ! -x "$venv/bin/pip" ]; then
  while read -r python; do
    "$python" -c "import sys; sys.exit(sys.version_info < (3, $minor))" 2>/dev/null && break
  done <<< "${PYTHON:-$candidates}"
  if [ -z "$python" ]; then
    echo "This needs Python 3.$minor or later. Install it, or name it: PYTHON=/path/to/python $0" >&2
    exit 2
  fi
  echo "Making a virtual environment in $venv" >&2
  "$python" -m venv "$venv"
fi

# The stamp is a copy of the requirements that were installed.
stamp="$venv/.installed-${extras:-base}"
if ! { echo "$root"; cat "$root/pyproject.toml"; } | cmp -s - "$stamp"; then
  echo "Installing fracjax and what it needs; this takes a minute or two, once." >&2
  "$venv/bin/python" -m pip install --quiet $options --editable "$root${extras:+[$extras]}" >&2
  { echo "$root"; cat "$root/pyproject.toml"; } > "$stamp"
fi
export PATH="$venv/bin:$PATH"

# Tests share compiled code, Python's too, with each other and with later runs. An entry is keyed by all that shapes it.
if [ "${extras:-}" = test ]; then
  unset PYTHONDONTWRITEBYTECODE
  export FRACJAX_TEST_CACHE=${FRACJAX_TEST_CACHE:-$venv/test-cache}
  mkdir -p -m 700 "$FRACJAX_TEST_CACHE"
  find "$FRACJAX_TEST_CACHE" -type f -mtime +6 -delete 2>/dev/null || true
fi
