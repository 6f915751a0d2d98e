#!/usr/bin/env bash
# Installs the programs that the interop suite, the recorder and the benchmark run. What is there already is left alone.
# Usage: install-peers.sh [debian] [blinksocks] [clang] [outline] [postgres] [rust]     (default: all)
set -euo pipefail

cache=${WINNOW_PEERS:-$HOME/.cache/winnow-peers}
debian_tools=(chromium curl dnsmasq-base dnsutils fish iperf3 iproute2 iputils-ping microsocks nftables openssh-client pebble socat systemd tcpdump zsh)
# Installing libev, nginx, sshd, Unbound or v2ray would start a server, and libev's plugins depend on it. So these are only unpacked.
debian_unpacked=(nginx openssh-server shadowsocks-libev shadowsocks-v2ray-plugin simple-obfs unbound v2ray)
outline_module=github.com/Jigsaw-Code/outline-ss-server
outline_version=v1.9.2
blinksocks_version=3.3.0
rust_version=1.25.0
rust_features='logging multi-threaded server local local-tunnel local-socks4'
rust_features+=' aead-cipher aead-cipher-extra aead-cipher-2022 stream-cipher'

mkdir -p "$cache/bin"
cache=$(realpath "$cache")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

need() {
  command -v "$1" >/dev/null || { echo "install-peers: $2 needs $1, which is not on the PATH" >&2; exit 1; }
}

apt_as_root() {
  local sudo=()
  ((EUID == 0)) || sudo=(sudo)
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends -o DPkg::Lock::Timeout=300 "$@"
}

has_debian_tools() {
  [[ $(dpkg-query -W -f '${db:Status-Status}\n' "${debian_tools[@]}" 2>&1 | sort -u) == installed ]]
}

install_debian() {
  need apt-get shadowsocks-libev
  if has_debian_tools && [[ -x $cache/bin/nginx && -x $cache/bin/sshd && -x $cache/bin/unbound && -x $cache/bin/v2ray ]] && "$cache/bin/ss-server" -h &>/dev/null; then return; fi
  apt_as_root update
  has_debian_tools || apt_as_root install "${debian_tools[@]}"
  apt-get -qq download "${debian_unpacked[@]}"
  local package libraries=()
  for package in *.deb; do
    libraries+=("$(dpkg-deb --field "$package" Depends | sed -E 's/, (shadowsocks-libev|nginx-common|openssh-|runit-helper|ucf)[^,]*//g')")
    dpkg-deb --extract "$package" unpacked
  done
  apt_as_root satisfy "${libraries[@]}"
  install unpacked/usr/bin/* unpacked/usr/sbin/nginx unpacked/usr/sbin/sshd unpacked/usr/sbin/unbound "$cache/bin"
}

# Installing PostgreSQL would make a cluster and start it, so it too is only unpacked. The tests start their own.
install_postgres() {
  if compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || [[ -d $cache/postgres ]]; then return; fi
  need apt-get PostgreSQL
  apt_as_root update
  local package
  package=$(apt-cache depends postgresql | grep -Eom1 'postgresql-[0-9]+')
  apt-get -qq download "$package"
  apt_as_root satisfy "$(dpkg-deb --field "$package"_*.deb Depends | tr , '\n' | grep -Ev 'postgresql-|locales|ssl-cert|llvm' | paste -sd,)"
  dpkg-deb --extract "$package"_*.deb postgres
  rm "$package"_*.deb
  mv postgres "$cache/postgres"
}

install_outline() {
  local program=$cache/bin/outline-ss-server
  if [[ $(go version -m "$program" 2>/dev/null) == *"$outline_module"$'\t'"$outline_version"$'\t'* ]]; then return; fi
  need go outline-ss-server
  # `go install` also asks for the module's list of versions, which not every module proxy serves.
  printf 'module peers\n\ngo 1.23\n\nrequire %s %s\n' "$outline_module" "$outline_version" >go.mod
  go build -mod=mod -o "$program" "$outline_module/cmd/outline-ss-server"
}

install_rust() {
  if [[ -x $cache/bin/sslocal && $("$cache/bin/ssserver" --version 2>/dev/null) == *" $rust_version" ]]; then return; fi
  need cargo shadowsocks-rust
  cargo install shadowsocks-rust --quiet --force --version "$rust_version" --locked --root "$cache" \
    --no-default-features --features "$rust_features" --bin ssserver --bin sslocal
}

install_blinksocks() {
  local folder=$cache/blinksocks-$blinksocks_version
  if [[ $(readlink -e "$cache/bin/blinksocks") == "$folder"/* ]]; then return; fi
  need npm blinksocks
  npm install --silent --prefix "$folder" --ignore-scripts --no-audit --no-fund "blinksocks@$blinksocks_version"
  ln -sf "$folder/node_modules/.bin/blinksocks" "$cache/bin/blinksocks"
}

# For npm run fuzz. The sanitizers' package is named after clang's version.
install_clang() {
  if [[ -f $(clang -print-runtime-dir 2>/dev/null)/libclang_rt.fuzzer-$(uname -m).a && $(clang -print-file-name=libcrypto.a) == /* ]]; then return; fi
  need apt-get clang
  apt_as_root update
  apt_as_root install clang libssl-dev "libclang-rt-$(apt-cache depends clang | grep -Pom1 'clang-\K[0-9]+')-dev"
}

(($# > 0)) || set -- debian clang postgres outline rust blinksocks
for group; do
  case $group in
    debian | blinksocks | clang | outline | postgres | rust) "install_$group" ;;
    *) echo "install-peers: unknown group \"$group\": use debian, blinksocks, clang, outline, postgres or rust" >&2; exit 2 ;;
  esac
  echo "install-peers: $group is ready"
done
