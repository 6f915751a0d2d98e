import { formatLink } from '../../../../protocols/shadowsocks/link.ts';
import { findMethod } from '../../../../protocols/shadowsocks/methods.ts';
import { generatePassword } from '../../../../protocols/shadowsocks/secret.ts';
import type { Role } from '../../role.ts';
import { downloads } from './downloads.ts';
import { instructions } from './instructions.ts';

const method = 'chacha20-ietf-poly1305';

export const role: Role<{ password: string }> = {
  name: 'shadowsocks',
  title: 'Shadowsocks',
  enabled: true,
  instructions,
  downloads,
  makeSecrets: async () => ({ password: generatePassword(findMethod(method)) }),
  contribute: async ({ host, port, listen, secrets: { password } }) => ({
    inbound: { type: 'shadowsocks', listen, keys: [{ id: 'shadowsocks', method, password }] },
    openings: [
      { network: 'tcp', port },
      { network: 'udp', port },
    ],
    links: [formatLink({ host, port, method, password })],
  }),
};
