// The host's firewall: a table of its own, and a script that keeps the ports of SSH open in it.
import { FIREWALL, FIREWALL_UNIT, type Files, UNITS } from './layout.ts';
import type { Opening } from './role.ts';
import { SANDBOX } from './service.ts';

const TABLE = 'inet winnow_host';

/** By who asks for them. */
export type Openings = ReadonlyMap<string, readonly Opening[]>;

function rules(openings: Openings): string {
  const own = [...openings].flatMap(([owner, list]) =>
    list.map(({ network, port }) => `    ${network} dport ${port} accept comment "${owner}"\n`),
  );
  return `# Written by winnow deploy. keep.sh loads it, and adds the ports of SSH in the same transaction.
table ${TABLE}
delete table ${TABLE}
table ${TABLE} {
  set ssh {
    type inet_service
    elements = { 22 }
  }
  chain input {
    type filter hook input priority filter; policy drop;
    tcp dport @ssh accept
    ct state established,related accept
    tcp flags & syn == 0 accept comment "connections older than this table"
    iif lo accept
    meta l4proto { icmp, igmp, ipv6-icmp } accept
    udp sport . udp dport { 67 . 68, 547 . 546 } accept comment "DHCP"
    udp dport 32768-60999 accept comment "the relay's own sockets, for full-cone UDP"
${own.join('')}  }
}
`;
}

/** In shell, so that it outlives a Node that was moved or upgraded. */
const KEEPER = `# Written by winnow deploy. The table exists only while this runs: if it cannot tell where SSH listens, it ends.
set -eu
rules=$(dirname "$0")/rules.nft
trap 'nft delete table ${TABLE} 2>/dev/null || true' EXIT
trap 'exit 0' INT TERM

loaded=
while :; do
  # Finding the owners of sockets is slow on a busy server, so that waits for a change in the listeners.
  listeners=$(ss -Hltne)
  text=$(cat "$rules")
  now=$(printf '%s\\n' "$listeners" | sed -E 's/^LISTEN +[0-9]+ +//' | tr -s ' ')$text
  if [ "$now" != "$loaded" ] || ! nft list set ${TABLE} ssh >/dev/null 2>&1; then
    owners=$(ss -Hltnp)
    activated=$(systemctl show --property=Listen ssh.socket sshd.socket)
    # A port whose owner cannot be seen may be SSH's too.
    ports=$({
      printf '%s\\n' "$owners" | awk '!/users:/ || /"(sshd|dropbear|tinysshd)/ { print $4 }'
      printf '%s\\n' "$activated" | awk '/^Listen=.*Stream/ { print $1 }'
    } | sed -nE 's/.*[:=]([0-9]+)$/, \\1/p' | sort -u | tr -d '\\n')
    printf '%s\\nadd element ${TABLE} ssh { 22%s }\\n' "$text" "$ports" | nft -f -
    loaded=$now
  fi
  sleep 1
done
`;

const UNIT = `# Written by winnow deploy. Stopping it opens the firewall.
[Unit]
Description=winnow firewall
After=nftables.service

[Service]
Type=exec
ExecStartPre=/usr/sbin/nft --check --file ${FIREWALL}/rules.nft
ExecStart=/bin/sh ${FIREWALL}/keep.sh
ExecStopPost=-/usr/sbin/nft "add table ${TABLE}; delete table ${TABLE}"
Restart=always
RestartSec=5
# The last two let ss name the program behind a port.
CapabilityBoundingSet=CAP_NET_ADMIN CAP_SYS_PTRACE CAP_DAC_READ_SEARCH
${SANDBOX}

[Install]
WantedBy=multi-user.target
`;

export function firewallFiles(openings: Openings): Files {
  return new Map([
    [`${FIREWALL}/rules.nft`, rules(openings)],
    [`${FIREWALL}/keep.sh`, KEEPER],
    [`${UNITS}/${FIREWALL_UNIT}`, UNIT],
  ]);
}
