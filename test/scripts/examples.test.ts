import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../helpers/cli.ts';
import { nameServer, zone } from '../helpers/dns.ts';
import { start } from '../helpers/engine.ts';
import { fakeResolver, fakeSockets } from '../helpers/fake-sockets.ts';
import { eventually } from '../helpers/net.ts';
import { fileWith, mmdb } from '../helpers/rules.ts';
import { codeFor, lookUp } from '../helpers/scripts.ts';
import { PROXY } from '../helpers/socks.ts';

const FOLDER = join(ROOT, 'examples', 'scripts');
const FAR = '198.51.100.2';

async function namesWith(example) {
  const upstream = await nameServer(zone({ 'site.example': ['198.51.100.7', '2001:db8::7'], 'dns.google': [FAR] }));
  const dns = { type: 'dns', listen: '127.0.0.1:0', servers: [upstream.entry] };
  return (await start({ inbounds: { dns }, scripts: [join(FOLDER, example)] })).address('dns');
}

/** Gives the function that tells what is dialled for a target, on sockets that lead nowhere. */
async function proxyWith(example, more = {}) {
  const sockets = fakeSockets();
  const outbounds = { far: `socks5://${FAR}:1080` };
  const config = { inbounds: { proxy: PROXY }, outbounds, default: 'far', scripts: [join(FOLDER, example)], ...more };
  const engine = await start(config, { sockets, resolver: fakeResolver({ 'shop.de': { 4: ['198.51.100.3'] } }) });
  return async (host, port = 443) => {
    let isOver = false;
    const code = codeFor(engine.address('proxy'), { host, port }).finally(() => {
      isOver = true;
    });
    await eventually(() => expect(isOver || sockets.dials.length > 0).toBe(true), 15_000);
    const dial = sockets.dials.pop();
    dial?.fail('ECONNREFUSED');
    return (await code) === 2 ? 'blocked' : dial.host;
  };
}

test('block-aaaa.js leaves IPv4 alone', async () => {
  const server = await namesWith('block-aaaa.js');
  expect(await lookUp(server, 'site.example', 'AAAA')).toEqual(['NOERROR']);
  expect(await lookUp(server, 'site.example')).toEqual(['NOERROR', '198.51.100.7']);
});

test('block-secure-dns.js blocks the name and its secure ports', async () => {
  const [server, dialled] = [await namesWith('block-secure-dns.js'), await proxyWith('block-secure-dns.js')];
  expect(await lookUp(server, 'dns.google')).toEqual(['NXDOMAIN']);
  expect(await lookUp(server, 'site.example')).toEqual(['NOERROR', '198.51.100.7']);
  expect([await dialled('dns.google'), await dialled('8.8.8.8', 853)]).toEqual(['blocked', 'blocked']);
  expect([await dialled('site.example'), await dialled('8.8.8.8', 53)]).toEqual([FAR, FAR]);
});

test('country-direct.js sends one country direct', async () => {
  const records = { '203.0.113.0/25': { country_code: 'DE' }, '203.0.113.128/25': { country_code: 'FR' } };
  const dialled = await proxyWith('country-direct.js', { countries: fileWith(mmdb(records)) });
  expect([await dialled('203.0.113.1'), await dialled('shop.de')]).toEqual(['203.0.113.1', '198.51.100.3']);
  expect([await dialled('203.0.113.200'), await dialled('site.example')]).toEqual([FAR, FAR]);
});

test("the examples fit the authors' types", { timeout: 60_000 }, () => {
  const tsc = ['node_modules/typescript/bin/tsc', '-p', FOLDER, '--listFiles'];
  const { status, stdout } = spawnSync(process.execPath, tsc, { cwd: ROOT, encoding: 'utf8' });
  expect(status, stdout).toBe(0);
  expect(stdout).toMatch(/types\/script.d.ts.*country-direct.js/s);
});
