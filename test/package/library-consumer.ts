// Only type-checked, against the installed package. Each expected error shows that a type is not `any`.
import http from 'node:http';
import https from 'node:https';
import type { Duplex } from 'node:stream';
import { type Carrier, createDialer, type Inbound, type Outbound, startEngine } from 'winnow-proxy';
import * as chaff from 'winnow-proxy/chaff';
import { decodeLink, encodeLink } from 'winnow-proxy/links';
import { generateSigningKeys, signBundle, verifyBundle } from 'winnow-proxy/packages';
import { createSocksServer } from 'winnow-proxy/socks';

const inbound: Inbound =
  () =>
  async (client, { source, connect }) => {
    client.pipe(await connect(source, { user: 'ann' })).pipe(client);
  };
const outbound: Outbound =
  () =>
  (_, { dial }) =>
    dial();
const carrier: Carrier = { client: () => (wire) => wire };
const extensions = { inbounds: { 'x-a': inbound }, outbounds: { 'x-a': outbound }, carriers: { 'x-a': carrier } };
const engine = await startEngine({}, { logger: console, extensions });
// @ts-expect-error
await startEngine({}, { extensions: { inbounds: { socks: inbound } } });
// @ts-expect-error
await engine.stop({ drainMs: '5s' });

const parts = decodeLink('ss://…');
// @ts-expect-error
console.log(parts.port);
const dialer = await createDialer(encodeLink({ ...parts, name: 'Home' }), { mux: true });
const duplex: Duplex = await dialer.connect(engine.address('a'), { signal: AbortSignal.timeout(1) });
http.get('http://example.com/', { agent: dialer.httpAgent({ keepAlive: true }) });
https.get('https://example.com/', { agent: dialer.httpsAgent({ ca: '' }) });
await fetch('https://example.com/', { dispatcher: dialer.dispatcher() });
// @ts-expect-error
dialer.dispatcher({ rejectUnauthorized: false });

const { publicKey, privateKey } = await generateSigningKeys();
const serial: number = verifyBundle(signBundle({ serial: 1, list: '' }, privateKey), publicKey).serial;
console.log(duplex, serial, createSocksServer(), chaff);
