#!/usr/bin/env bash
# Runs a command in a network namespace that has only a loopback interface, so that nothing it sends can leave.
# outline-ss-server refuses private targets, so the interface also gets the addresses of test/peers/hosts.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
hosts=$(dirname "$0")/../test/peers/hosts

as_root=()
((EUID == 0)) || as_root=(--map-root-user)

exec unshare --net --mount "${as_root[@]}" bash -euc '
  ip link set lo up
  while read -r address name; do
    [[ $name != *.test ]] || ip address add "$address" dev lo
  done <"$0"
  mount --no-mtab --bind "$0" /etc/hosts
  exec "$@"
' "$hosts" "$@"
