#!/usr/bin/env bash
# Runs a command under another major version of Node.js: with-node.sh 24 npm test
# That Node.js is fetched once, from conda-forge if micromamba can, and otherwise from the npm registry.
set -euo pipefail

[[ ${1:-} =~ ^[0-9]+$ && $# -ge 2 ]] || { echo 'usage: with-node.sh MAJOR COMMAND...' >&2; exit 2; }
major=$1
shift
mkdir -p "${cache:=${WINNOW_PEERS:-$HOME/.cache/winnow-peers}}"
folder=$(realpath "$cache")/node-$major

# `path` holds nothing but node, so that npm, openssl and the rest stay the machine's own.
if [[ ! -x $folder/path/node ]]; then
  rm -rf "$folder"
  if command -v micromamba >/dev/null &&
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge "nodejs=$major" >&2; then
    program=$folder/bin/node
  else
    package=$(node -p '`node-${process.platform}-${process.arch}`')
    npm install --silent --prefix "$folder" --ignore-scripts --no-audit --no-fund "$package@$major" >&2
    program=$folder/node_modules/$package/bin/node
  fi
  mkdir "$folder/path"
  ln -s "$program" "$folder/path/node"
fi

PATH=$folder/path:$PATH
[[ $(node --version) == "v$major."* ]] || { echo "with-node: $folder is not Node.js $major: delete it" >&2; exit 1; }
exec "$@"
