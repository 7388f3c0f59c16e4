# Sourced by the other commands: makes sure of Java and of .venv with the locked versions, and
# activates it.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install_packages() {
  local as_root=(sudo -n)
  [ "$(id -u)" != 0 ] || as_root=(env)
  command -v apt-get >/dev/null &&
    "${as_root[@]}" apt-get update -qq &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qqy "$@" >/dev/null
}

has_java() {
  local version
  version=$("${JAVA_HOME:+$JAVA_HOME/bin/}java" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p')
  [ "${version:-0}" -ge 17 ]
}

# Each candidate is run, since a version manager's shim may be on the PATH with nothing behind it.
find_python() {
  local name
  for name in python3 python3.12 python3.11; do
    if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$name"
      return
    fi
  done
  return 1
}

if ! has_java; then
  if [ -n "${JAVA_HOME:-}" ]; then
    echo "JAVA_HOME ($JAVA_HOME) holds no Java 17 or later. Point it at one, or run: unset JAVA_HOME" >&2
    exit 1
  fi
  echo "Installing Java ..." >&2
  install_packages openjdk-17-jre-headless || install_packages default-jre-headless || true
  if ! has_java; then
    advice="sudo apt-get install openjdk-17-jre-headless"
    ! command -v dnf >/dev/null || advice="sudo dnf install java-21-openjdk-headless"
    [ "$(uname)" != Darwin ] || advice="brew install --cask temurin@17"
    echo "Spark needs Java 17 or later. Install it with: $advice" >&2
    exit 1
  fi
fi

wanted=$(cat requirements.lock setup.py | cksum)
if [ "$(cat .venv/installed 2>/dev/null)" != "$wanted" ]; then
  if ! python=$(find_python); then
    echo "flockcast needs Python 3.11 or later. Install it, and put it on the PATH." >&2
    exit 1
  fi
  echo "Setting up .venv ..." >&2
  "$python" -m venv .venv
  .venv/bin/python -m pip install --quiet --disable-pip-version-check uv
  .venv/bin/uv pip install --quiet --compile-bytecode --python .venv -r requirements.lock -e .
  echo "$wanted" >.venv/installed
fi
export PATH="$PWD/.venv/bin:$PATH"
