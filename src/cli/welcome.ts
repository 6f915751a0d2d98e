// What `serve` prints once it is ready. It holds secrets, so it goes to standard output and never to the log.
import { userInfo } from 'node:os';
import { formatAddress } from '../net/address.ts';
import { isLoopback } from '../net/ip.ts';
import type { Admin } from '../operator/api/listener.ts';
import type { WayLinks } from '../operator/links.ts';
import type { NodeReport } from '../operator/model.ts';

function userName(): string {
  try {
    return userInfo().username;
  } catch {
    return 'USER';
  }
}

function describe({ address, apiUrl, panelUrl, certSha256 }: Admin, { host, inviteUrl }: NodeReport): string[] {
  const forward = `${address.port}:${formatAddress(address)}`;
  const tunnel = [
    'It listens on this machine alone. From another one, open a tunnel first, and then that same address:',
    `  ssh -N -L ${forward.includes('[') ? `'${forward}'` : forward} ${userName()}@${host}`,
  ];
  return [
    'The panel. Keep its address secret, since it needs no other password:',
    `  ${panelUrl}`,
    ...(isLoopback(address.host) ? tunnel : []),
    'The browser will warn of a self-signed certificate. Its SHA-256 fingerprint is the certSha256 below.',
    '',
    'For Outline Manager:',
    `  ${JSON.stringify({ apiUrl, certSha256 })}`,
    '',
    inviteUrl ? `Invites and dynamic keys are served at ${inviteUrl}` : 'To send invites, add --invites :PORT.',
  ];
}

/** The links are those of the first key, if there is any. */
export async function printWelcome(
  { link, links }: { link?: string; links?: WayLinks },
  admin: Admin,
  node: NodeReport,
  json: boolean,
): Promise<void> {
  if (json) {
    const { apiUrl, certSha256, panelUrl } = admin;
    const line = { key: link ?? null, apiUrl, certSha256, panelUrl, inviteUrl: node.inviteUrl ?? null, links };
    process.stdout.write(`${JSON.stringify(line)}\n`);
    return;
  }
  const key = link
    ? `${link}\n\n${(await import('./qr.ts')).drawQr(link) ?? ''}`
    : 'There is no key: add one in the panel, or with "winnow key add".\n';
  const ways = Object.entries(links ?? {}).map(([way, each]) => `  ${way.padEnd(10)} ${each}`);
  const lines = [...(links ? ['The same key, by each way in:', ...ways, ''] : []), ...describe(admin, node)];
  process.stdout.write(`${key}\n${lines.join('\n')}\n`);
}
