import { formatLink } from '../../../../protocols/shadowsocks/link.ts';
import { findMethod } from '../../../../protocols/shadowsocks/methods.ts';
import { generatePassword } from '../../../../protocols/shadowsocks/secret.ts';
import type { Role } from '../../role.ts';
import { downloads } from './downloads.ts';
import { instructions } from './instructions.ts';

const method = '2022-blake3-aes-256-gcm';

export const role: Role<{ password: string }> = {
  name: 'shadowsocks-2022',
  title: 'Shadowsocks 2022',
  enabled: true,
  instructions,
  downloads,
  makeSecrets: async () => ({ password: generatePassword(findMethod(method)) }),
  contribute: async ({ host, port, listen, secrets: { password } }) => ({
    inbound: { type: 'shadowsocks', listen, keys: [{ id: 'shadowsocks-2022', method, password }] },
    openings: [
      { network: 'tcp', port },
      { network: 'udp', port },
    ],
    links: [formatLink({ host, port, method, password })],
  }),
};
