import { randomBytes } from 'node:crypto';
import { formatAddress } from '../../../../net/address.ts';
import { formatSshLink } from '../../../../protocols/ssh/link.ts';
import type { Role } from '../../role.ts';
import { downloads } from './downloads.ts';
import { instructions } from './instructions.ts';

const username = 'ssh';

export const role: Role<{ password: string; keyword: string; hostKey: string; fingerprint: string }> = {
  name: 'ssh',
  title: 'Obfuscated SSH',
  enabled: true,
  instructions,
  downloads,
  async makeSecrets() {
    const { generateHostKey, hostKeyOf } = await import('../../../../protocols/ssh/keys.ts');
    const hostKey = generateHostKey();
    return {
      password: randomBytes(18).toString('base64url'),
      keyword: randomBytes(16).toString('hex'),
      hostKey: String(hostKey),
      fingerprint: hostKeyOf(hostKey).fingerprint,
    };
  },
  contribute: async ({ host, port, listen, pathOf, secrets: { password, keyword, hostKey, fingerprint } }) => ({
    inbound: {
      type: 'ssh',
      listen,
      hostKey: pathOf('host-key'),
      carriers: [{ type: 'ossh', keyword }],
      users: [{ name: username, password }],
    },
    files: { 'host-key': hostKey },
    openings: [{ network: 'tcp', port }],
    links: [
      formatSshLink({ server: formatAddress({ host, port }), username, password, hostKey: fingerprint, keyword }),
    ],
  }),
};
