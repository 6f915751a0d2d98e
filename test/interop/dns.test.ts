// dig asks winnow's DNS inbound, which asks Unbound through shadowsocks.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../src/net/address.ts';
import { start, startServer } from '../helpers/engine.ts';
import { certificate } from '../helpers/tls.ts';
import { findProgram, nextAddress, run, startListener } from '../peers/process.ts';

const KEY = { method: 'aes-256-gcm', password: 'pw' };
const RECORDS = [
  'a.zone.test. 300 A 203.0.113.1',
  'a.zone.test. 300 AAAA 2001:db8::7',
  'a.zone.test. 300 MX 10 mail.zone.test.',
  'a.zone.test. 300 HTTPS 1 . alpn=h2',
  ...Array.from({ length: 100 }, (_, i) => `many.zone.test. 300 A 203.0.113.${i}`),
];

/** Returns its entry in `servers` for each scheme. */
async function startUnbound() {
  const { cert, key } = certificate();
  const [plain, tls, https] = [nextAddress(), nextAddress(), nextAddress()];
  const unbound = await startListener(
    findProgram('unbound'),
    https,
    (folder) => {
      const settings = [
        'server:',
        ...[plain, tls, https].map(({ host, port }) => `interface: ${host}@${port}`),
        ...[
          `tls-port: ${tls.port}`,
          `https-port: ${https.port}`,
          `tls-service-pem: ${cert}`,
          `tls-service-key: ${key}`,
        ],
        ...[
          'username: ""',
          'chroot: ""',
          'pidfile: ""',
          `directory: ${folder}`,
          'use-syslog: no',
          'module-config: iterator',
        ],
        'local-zone: . static',
        ...RECORDS.map((record) => `local-data: "${record}"`),
      ];
      writeFileSync(join(folder, 'unbound.conf'), `${settings.join('\n')}\n`);
      return ['-d', '-c', join(folder, 'unbound.conf')];
    },
    ['tcp'],
  );
  onTestFinished(unbound.stop);
  return {
    udp: { url: formatAddress(plain) },
    tcp: { url: `tcp://${formatAddress(plain)}` },
    tls: { url: `tls://localhost:${tls.port}`, ca: cert },
    https: { url: `https://localhost:${https.port}/dns-query`, ca: cert },
  };
}

/** Returns `dig(arguments)`, which gives its output. */
async function digThrough(scheme, inbound = {}) {
  const server = formatAddress((await startServer([KEY])).address('ss'));
  const engine = await start({
    inbounds: { dns: { type: 'dns', listen: '127.0.0.1:0', servers: [(await startUnbound())[scheme]], ...inbound } },
    outbounds: { far: { type: 'shadowsocks', server, ...KEY } },
    default: 'far',
    dns: { hosts: { 'nas.home': ['192.168.1.2', 'fd00::2'] } },
  });
  const { host, port } = engine.address('dns');
  return async (words) => {
    const { stdout } = await run(findProgram('dig'), ['-r', `@${host}`, '-p', `${port}`, ...words.split(' ')]);
    expect(stdout).not.toMatch(/warning|mismatch|bad packet/i);
    return stdout.trim();
  };
}

test.each(['udp', 'tcp', 'tls', 'https'])(
  'records of any type and size arrive from a server over %s',
  async (scheme) => {
    const dig = await digThrough(scheme);
    for (const flags of ['+notcp', '+tcp +keepopen', '+noedns', '+dnssec']) {
      const output = await dig(`+short ${flags} a.zone.test A A.Zone.TEST AAAA a.zone.test MX a.zone.test HTTPS`);
      expect(output.split('\n')).toEqual(['203.0.113.1', '2001:db8::7', '10 mail.zone.test.', '1 . alpn="h2"']);
    }
    expect(await dig('none.zone.test')).toContain('status: NXDOMAIN');
    expect(await dig('many.zone.test')).toMatch(/Truncated, retrying in TCP mode.*ANSWER: 100,/s);
  },
);

test('dig accepts the replies that winnow makes itself', async () => {
  const dig = await digThrough('udp', { rules: [{ domain: ['many.zone.test'], block: true }], drop: ['AAAA'] });
  expect(await dig('+short nas.home')).toBe('192.168.1.2');
  expect(await dig('many.zone.test')).toContain('status: NXDOMAIN');
  expect(await dig('a.zone.test AAAA')).toMatch(/status: NOERROR.*ANSWER: 0,/s);
  expect(await dig('+edns=1 +noednsnegotiation a.zone.test')).toContain('status: BADVERS');
  expect(await dig('version.bind CH TXT')).toContain('status: NOTIMP');
});

test('with a TLS carrier, the inbound serves DNS over TLS', async () => {
  const { cert, key } = certificate();
  const dig = await digThrough('udp', { carriers: [{ type: 'tls', cert, key }] });
  expect(await dig(`+short +tls-ca=${cert} +tls-hostname=localhost a.zone.test`)).toBe('203.0.113.1');
});
