#!/usr/bin/env bash
# Installs any missing system packages through apt, and then builds .venv from the hash-pinned lock files.
set -euo pipefail
cd "$(dirname "$0")/.."
# The argument is "base", "tests" (adds a browser, Node and PostgreSQL), "build" (adds the tools that build
# the image), "boot" (also adds the tools that boot it) or "container" (adds the tools that run the Dockerfile).
purpose=${1:-base}

find_python() {
  local names="python3 python3.13 python3.12 python3.11"
  # Debian and Ubuntu build Python with profile-guided optimisation. Their build runs Python code about a
  # quarter faster than a default one, such as pyenv's, which may come first on the PATH.
  if command -v apt-get >/dev/null; then names="/usr/bin/python3 $names"; fi
  for name in ${PYTHON:-$names}; do
    if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$name"
      return
    fi
  done
}

missing_packages() {
  command -v swtpm >/dev/null || echo swtpm
  command -v curl >/dev/null || echo curl
  command -v swtpm_setup >/dev/null || echo swtpm-tools
  command -v softhsm2-util >/dev/null || echo softhsm2
  # The tests check quotes with tpm2_checkquote, and try a second PKCS#11 module.
  command -v tpm2_checkquote >/dev/null || echo tpm2-tools
  compgen -G '/usr/lib/*/pkcs11/libtpm2_pkcs11.so' >/dev/null || echo libtpm2-pkcs11-1
  # Ubuntu has Chromium only as a snap. Without Chromium, the browser tests are skipped.
  if [ "$purpose" = tests ] && grep -qsx ID=debian /etc/os-release; then
    command -v chromium >/dev/null || echo chromium
    command -v chromium-headless-shell >/dev/null || echo chromium-headless-shell
    command -v certutil >/dev/null || echo libnss3-tools
  fi
  if [ "$purpose" = tests ]; then
    compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || echo postgresql
    command -v npm >/dev/null || echo npm
    # The tests run the public MCP server for git, and trace which addresses such software contacts.
    command -v git >/dev/null || echo git
    command -v strace >/dev/null || echo strace
    # The tests use these to read the disks for Azure and to verify an issuer's certificate chain.
    command -v qemu-img >/dev/null || echo qemu-utils
    command -v openssl >/dev/null || echo openssl
    command -v ssh-keygen >/dev/null || echo openssh-client
  fi
  if [ "$purpose" = tests ] || [ "$purpose" = container ]; then
    /usr/bin/python3 -c 'import yaml' 2>/dev/null || echo python3-yaml
  fi
  if [ "$purpose" = container ]; then
    command -v mmdebstrap >/dev/null || echo mmdebstrap
    command -v chromium >/dev/null || echo chromium
    compgen -G '/usr/lib/*/libpq.so.5' >/dev/null || echo libpq5
    command -v pgrep >/dev/null || echo procps
  fi
  if [ "$purpose" = build ] || [ "$purpose" = boot ] || [ "$purpose" = container ]; then
    command -v bwrap >/dev/null || echo bubblewrap
    [ -e /usr/share/keyrings/debian-archive-keyring.gpg ] || echo debian-archive-keyring
  fi
  if [ "$purpose" = boot ]; then
    command -v qemu-system-x86_64 >/dev/null || echo qemu-system-x86
    [ -e /usr/share/OVMF/OVMF_CODE_4M.fd ] || echo ovmf
    command -v openssl >/dev/null || echo openssl
    # One boot stores its log in PostgreSQL.
    compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || echo postgresql
  fi
  command -v pkg-config >/dev/null || echo pkg-config
  pkg-config --exists tss2-esys 2>/dev/null || echo libtss2-dev
  command -v cc >/dev/null && [ -e /usr/include/stdio.h ] || echo build-essential
  local python
  python=$(find_python)
  if [ -z "$python" ]; then
    # Ubuntu 22.04 ships 3.10 as python3, and 3.11 beside it.
    if command -v python3 >/dev/null; then python=python3.11; else python=python3; fi
    printf '%s\n' "$python" "$python-venv" "$python-dev"
    return
  fi
  local package
  package=$(basename "$python")
  "$python" -c 'import ensurepip' 2>/dev/null || echo "$package-venv"
  "$python" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
    echo "$package-dev"
}

install_packages() {
  local as_root=()
  if [ "$(id -u)" != 0 ]; then as_root=(sudo); fi
  if ! command -v apt-get >/dev/null || ! command -v "${as_root[0]:-true}" >/dev/null; then
    echo "Install these packages (Debian's names), then run make again: $*" >&2
    exit 2
  fi
  echo "Installing $*"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
}

# Installing the package prometheus would start a server on every address, so it is only unpacked.
extract_promtool() {
  local package=prometheus
  # This also brings apt's lists up to date.
  install_packages ca-certificates
  # Later releases of Debian have the tool in a package of its own.
  if apt-cache show promtool 2>/dev/null | grep '^Package:' >/dev/null; then package=promtool; fi
  mkdir -p .venv/download
  (cd .venv/download && apt-get download -qq "$package" && dpkg-deb --extract ./*.deb .)
  mv .venv/download/usr/bin/promtool .venv/bin/
  rm -r .venv/download
}

mapfile -t missing < <(missing_packages)
if [ "${#missing[@]}" -gt 0 ]; then install_packages "${missing[@]}"; fi

# The folder is part of the stamp because a virtual environment does not survive a move.
stamp=$({ pwd; cat pyproject.toml requirements/*.txt; } | sha256sum)
if [ "$(cat .venv/stamp 2>/dev/null)" != "$stamp" ]; then
  python=$(find_python)
  if [ -z "$python" ]; then
    echo "Python 3.11 or later is needed. Install it, or give its path: PYTHON=/path/to/python make" >&2
    exit 2
  fi
  echo "Creating .venv (tpm2-pytss is compiled, which takes about a minute)"
  "$python" -m venv --clear .venv
  install=(.venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation)
  "${install[@]}" --require-hashes -r requirements/build.txt
  "${install[@]}" --require-hashes -r requirements/dev.txt
  "${install[@]}" --require-hashes --ignore-requires-python -r requirements/witness.txt
  "${install[@]}" --editable .
  echo "$stamp" >.venv/stamp
fi

if [ "$purpose" = tests ]; then
  # These tools check the files in deploy/. Their recommended packages include Docker's server.
  command -v docker-compose >/dev/null || install_packages --no-install-recommends docker-compose
  command -v systemd-analyze >/dev/null || install_packages --no-install-recommends systemd
  if ! command -v promtool >/dev/null && [ ! -e .venv/bin/promtool ]; then extract_promtool; fi
  for folder in examples/node tests/interop/mcp_software tests/interop/openid_provider; do
    if ! cmp -s "$folder/package-lock.json" "$folder/node_modules/.stamp"; then
      npm ci --silent --no-audit --no-fund --prefix "$folder"
      cp "$folder/package-lock.json" "$folder/node_modules/.stamp"
    fi
  done
  # These need other versions of .venv's packages, so each has a folder of its own.
  for name in pyscitt mcp-git mcp-langchain mcp-old-sdk; do
    if [ ! -d ".venv/$name" ]; then
      .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --require-hashes \
        --ignore-requires-python --target ".venv/$name" -r "requirements/$name.txt"
    fi
  done
  # The tests start `gec` several hundred times, and the environment may stop Python from caching bytecode.
  .venv/bin/python -m compileall -q appliance attestation tests/support
fi
