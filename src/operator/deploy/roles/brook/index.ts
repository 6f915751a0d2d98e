import { randomBytes } from 'node:crypto';
import { formatAddress } from '../../../../net/address.ts';
import { formatBrookLink } from '../../../../protocols/brook/link.ts';
import type { Role } from '../../role.ts';
import { downloads } from './downloads.ts';
import { instructions } from './instructions.ts';

export const role: Role<{ password: string }> = {
  name: 'brook',
  title: 'Brook',
  enabled: true,
  instructions,
  downloads,
  makeSecrets: async () => ({ password: randomBytes(18).toString('base64url') }),
  contribute: async ({ host, port, listen, secrets: { password } }) => ({
    inbound: { type: 'brook', listen, keys: [{ id: 'brook', password }] },
    openings: [
      { network: 'tcp', port },
      { network: 'udp', port },
    ],
    links: [formatBrookLink({ server: formatAddress({ host, port }), password })],
  }),
};
