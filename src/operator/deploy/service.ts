// The server's systemd unit, its user, and that user's right to read the config.
import { join } from 'node:path';
import { UsageError } from '../../base/errors.ts';
import { CONFIG, type Files, OWNER_FILE, SERVER_UNIT, SITE, STATE, UNITS, USER, USER_FILE } from './layout.ts';
import { mountsFor, type Program } from './program.ts';

/** What both units give up. */
export const SANDBOX = `NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=tmpfs
PrivateTmp=yes
PrivateDevices=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
LockPersonality=yes
RestrictNamespaces=yes
RestrictSUIDSGID=yes
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM
UMask=0077`;

/** systemd's settings differ in how they escape the refused characters. */
function quoted(path: string): string {
  if (/[\p{Cc}"'\\$:]/u.test(path)) {
    throw new UsageError(`a unit cannot name ${path}: install to a path without quotes, "\\", "$" or ":"`);
  }
  return `"${path.replaceAll('%', '%%')}"`;
}

function serverUnit(program: Program, version: string): string {
  const winnow = `${quoted(program.node)} ${quoted(join(program.folder, 'bin/winnow.js'))}`;
  const { covered, bound } = mountsFor(program);
  const mounts = [
    ...covered.map((path) => `TemporaryFileSystem=${quoted(path)}:ro\n`),
    ...bound.map((path) => `BindReadOnlyPaths=${quoted(path)}\n`),
  ];
  return `# Written by winnow deploy ${version}. For settings of your own: systemctl edit ${SERVER_UNIT}
[Unit]
Description=winnow server
Wants=network-online.target
After=network-online.target

[Service]
Type=exec
User=${USER}
Group=${USER}
# As this user and in this sandbox, so that systemctl fails if the program or the config cannot be read.
ExecStartPre=${winnow} check ${CONFIG}
ExecStart=${winnow} run ${CONFIG} --data ${STATE}
ExecReload=${winnow} check ${CONFIG}
ExecReload=/bin/sh -c 'kill -HUP $MAINPID'
Restart=always
RestartSec=2
StateDirectory=${USER}
StateDirectoryMode=0700
LimitNOFILE=1048576
LimitCORE=0
# For the thread that paces shaped sessions.
LimitRTPRIO=1
AmbientCapabilities=CAP_NET_BIND_SERVICE
CapabilityBoundingSet=CAP_NET_BIND_SERVICE
ProtectProc=invisible
RemoveIPC=yes
${SANDBOX}
${mounts.join('')}
[Install]
WantedBy=multi-user.target
`;
}

export function serviceFiles(program: Program, version: string): Files {
  return new Map([
    [`${UNITS}/${SERVER_UNIT}`, serverUnit(program, version)],
    [USER_FILE, `u ${USER} - "winnow server" ${STATE}\n`],
    [OWNER_FILE, [CONFIG, SITE].map((folder) => `Z ${folder} - root ${USER}\n`).join('')],
  ]);
}
