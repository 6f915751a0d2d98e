// Runs every example. Inbounds move to loopback, and each dial ends at the mock for its port or nowhere.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import tls from 'node:tls';
import packet from 'dns-packet';
import { expect, test } from 'vitest';
import { loadConfig } from '../src/config/load.ts';
import { parseProfile } from '../src/config/profile.ts';
import { openSource } from '../src/config/source.ts';
import { NetError } from '../src/net/errors.ts';
import { sockets } from '../src/net/sockets/index.ts';
import { ROOT } from './helpers/cli.ts';
import { NXDOMAIN, nameServer, zone } from './helpers/dns.ts';
import { start, startClient } from './helpers/engine.ts';
import { tcpEcho, udpPeer, watch } from './helpers/net.ts';
import { startSession, sum } from './helpers/sessions.ts';
import { httpConnectRequest, PROXY, readUntil, socks5Connect } from './helpers/socks.ts';
import { certificate } from './helpers/tls.ts';

const EXAMPLES = join(ROOT, 'examples');
const METHOD = 'chacha20-ietf-poly1305';
const PASSWORDS = { ann: 'the password of ann', ben: 'the password of ben', guest: 'the password of a guest' };
const SITE = { host: 'site.example', port: 443 };
const linkTo = (port) => `ss://${METHOD}:${encodeURIComponent(PASSWORDS.ann)}@server.example:${port}`;
const ENVIRONMENT = {
  ...Object.fromEntries(Object.entries(PASSWORDS).map(([id, text]) => [`${id.toUpperCase()}_PASSWORD`, text])),
  SERVER_LINK: linkTo(8388),
  SPARE_LINK: linkTo(8389),
};

/** `mocks` holds a loopback address for each port. Each engine gets `dialled`, the ports that it asked for. */
async function internet() {
  const mocks = { 443: await tcpEcho() };
  async function startOn(config) {
    const dialled = [];
    const refuse = () => Promise.reject(new NetError('ECONNREFUSED', 'no such mock'));
    const connect = ({ port }, ...rest) =>
      dialled.push(port) && (mocks[port] ? sockets.connect(mocks[port], ...rest) : refuse());
    const resolver = { preferred: 4, lookup: (_, family) => (family === 4 ? ['198.51.100.1'] : []) };
    for (const inbound of Object.values(config.inbounds)) inbound.listen = '127.0.0.1:0';
    return Object.assign(await start(config, { resolver, sockets: { connect, bindUdp: refuse } }), { dialled });
  }
  async function run(name, more = {}) {
    const { config, warnings } = await loadConfig(openSource(join(EXAMPLES, name)), { ...ENVIRONMENT, ...more });
    expect(warnings).toEqual([]);
    return startOn(config);
  }
  async function serverAt(port) {
    const server = await run('server.yaml');
    mocks[port] = server.address('family');
    return server;
  }
  return { mocks, startOn, run, serverAt };
}

/** Whether bytes come back from `target`. A Shadowsocks client says yes before the server has decided. */
async function echoes(proxy, target = SITE) {
  try {
    const peer = await socks5Connect(proxy, target);
    peer.write('hello');
    return String(await peer.read(5)) === 'hello';
  } catch {
    return false;
  }
}

async function proxyAs(id, server) {
  return (await startClient(server.address('family'), { method: METHOD, password: PASSWORDS[id] })).address('proxy');
}

const TRIALS = {
  async 'server.yaml'({ run, mocks }) {
    mocks[25] = mocks[443];
    const server = await run('server.yaml');
    for (const id of Object.keys(PASSWORDS)) expect(await echoes(await proxyAs(id, server))).toBe(true);
    expect(await echoes(await proxyAs('ann', server), { ...SITE, port: 25 })).toBe(false);
  },

  async fragments({ run }) {
    const server = await run('fragments');
    for (const id of ['ann', 'ben']) expect(await echoes(await proxyAs(id, server))).toBe(true);
  },

  async 'client.yaml'({ run, serverAt }) {
    await serverAt(8388);
    const client = await run('client.yaml');
    for (const host of ['site.example', 'www.bank.example', '192.168.1.1']) {
      expect(await echoes(client.address('browser'), { host, port: 443 })).toBe(true);
    }
    expect(client.dialled).toEqual([8388, 443, 443]);
  },

  async 'blocked.txt'({ run, serverAt }) {
    await serverAt(8388);
    const client = await run('client.yaml');
    expect(await echoes(client.address('browser'), { host: 'www.ads.example', port: 443 })).toBe(false);
    expect(client.dialled).toEqual([]);
  },

  async 'failover.yaml'({ run, serverAt }) {
    const [first, spare] = [await serverAt(8388), await serverAt(8389)];
    const proxy = (await run('failover.yaml')).address('browser');
    expect(await echoes(proxy)).toBe(true);
    await first.stop();
    expect(await echoes(proxy)).toBe(true);
    expect([first.dialled, spare.dialled]).toEqual([[443], [443]]);
  },

  async 'chain.yaml'({ run, serverAt, startOn, mocks }) {
    const server = await serverAt(8388);
    const tor = await startOn({ inbounds: { socks: { ...PROXY } } });
    mocks[9150] = tor.address('socks');
    const client = await run('chain.yaml');
    expect(await echoes(client.address('browser'))).toBe(true);
    expect([client.dialled, tor.dialled, server.dialled]).toEqual([[9150], [8388], [443]]);
  },

  async 'dns.yaml'({ run, serverAt, mocks }) {
    mocks[53] = await nameServer(zone({ 'site.example': ['198.51.100.7'], 'ads.example': ['198.51.100.8'] }));
    const server = await serverAt(8388);
    const [client, peer] = [await run('dns.yaml'), await udpPeer()];
    async function ask(name) {
      peer.send(packet.encode({ id: 1, questions: [{ name, type: 'A' }] }), client.address('names'));
      return packet.decode((await peer.next()).bytes);
    }
    expect((await ask('site.example')).answers).toMatchObject([{ data: '198.51.100.7' }]);
    expect((await ask('ads.example')).flags & 15).toBe(NXDOMAIN);
    expect([client.dialled, server.dialled]).toEqual([[8388], [53]]);
  },

  // test/scripts/examples.test.ts tries what each does.
  async scripts({ startOn }) {
    const names = readdirSync(join(EXAMPLES, 'scripts')).filter((name) => name.endsWith('.js'));
    const scripts = names.map((name) => join(EXAMPLES, 'scripts', name));
    const client = await startOn({ inbounds: { proxy: { ...PROXY } }, scripts });
    expect(await echoes(client.address('proxy'), { host: 'dns.google', port: 443 })).toBe(false);
    expect(client.log.lines.filter(({ level }) => level === 'error')).toEqual([]);
    expect(client.dialled).toEqual([]);
  },

  async shapes({ mocks }) {
    for (const name of readdirSync(join(EXAMPLES, 'shapes'))) {
      const shape = join(EXAMPLES, 'shapes', name);
      const { proxy, tap } = await startSession({ shape });
      expect(await echoes(proxy, mocks[443])).toBe(true);
      // Reads may join cells, so the bytes must add up from the profile's sizes.
      const { mode, up } = await parseProfile(readFileSync(shape), shape);
      const ends = new Set([0]);
      const total = sum(tap.links[0].up);
      let slot = 0;
      for (const end of ends) {
        const next = mode === 'pad' ? up.sizes : [up.sizes[slot++ % up.sizes.length]];
        if (end < total) for (const size of next) ends.add(end + size);
      }
      expect(ends.has(tap.links[0].up[0]) && ends.has(total), name).toBe(true);
    }
  },

  async 'https-proxy.jsonc'({ run }) {
    const { cert, pems } = certificate();
    const server = await run('https-proxy.jsonc', { CERTIFICATES: dirname(cert) });
    const peer = watch(tls.connect({ ...server.address('web'), ca: pems.cert }));
    await once(peer.socket, 'secureConnect');
    peer.write(httpConnectRequest(SITE, { name: 'ann', password: PASSWORDS.ann }));
    expect(String(await readUntil(peer, '\r\n\r\n'))).toMatch(/^HTTP\/1.1 200/);
    peer.write('hello');
    expect(String(await peer.read(5))).toBe('hello');
    peer.socket.destroy();
  },
};

// test/package/library.test.ts runs those of the library, from the packed package.
test.each(readdirSync(EXAMPLES).filter((name) => name !== 'library'))('examples/%s does what it says', async (name) => {
  expect(Object.keys(TRIALS)).toContain(name);
  await TRIALS[name](await internet());
});
