import { randomBytes } from 'node:crypto';
import { certSha256 } from '../../../../carriers/tls/live-certificate.ts';
import { formatLink } from '../../../../protocols/shadowsocks/link.ts';
import { findMethod } from '../../../../protocols/shadowsocks/methods.ts';
import { generatePassword } from '../../../../protocols/shadowsocks/secret.ts';
import type { Role } from '../../role.ts';
import { downloads } from './downloads.ts';
import { instructions } from './instructions.ts';

const method = 'chacha20-ietf-poly1305';
const newPath = (): string => `/${randomBytes(12).toString('base64url')}`;

export const role: Role<{ password: string; path: string; packetPath: string; cert: string; key: string }> = {
  name: 'websocket',
  title: 'WebSocket over TLS',
  enabled: true,
  defaultPort: 443,
  instructions,
  downloads,
  async makeSecrets(host) {
    const { makeSelfSigned } = await import('../../../../carriers/tls/self-signed.ts');
    const password = generatePassword(findMethod(method));
    return { password, path: newPath(), packetPath: newPath(), ...(await makeSelfSigned([host])) };
  },
  async contribute({ host, port, listen, certificate, pathOf, secrets: { password, path, packetPath, cert, key } }) {
    const own = { cert: pathOf('certificate.pem'), key: pathOf('certificate.pem') };
    const isIpv6 = host.includes(':');
    const plugin = {
      plugin: 'v2ray-plugin',
      pluginOptions: `tls;host=${isIpv6 ? `[${host}]` : host};path=${path};mux=0`,
      // A certificate names an IPv6 address without its brackets.
      sni: isIpv6 ? host : undefined,
      pin: certificate ? undefined : certSha256(cert).toLowerCase(),
    };
    return {
      inbound: {
        type: 'shadowsocks',
        listen,
        carriers: [
          { type: 'tls', ...(certificate ?? own) },
          { type: 'websocket', path, packetPath },
        ],
        keys: [{ id: 'websocket', method, password }],
      },
      files: certificate ? undefined : { 'certificate.pem': `${cert}${key}` },
      openings: [{ network: 'tcp', port }],
      links: [formatLink({ host, port, method, password, packetPath, ...plugin })],
    };
  },
};
