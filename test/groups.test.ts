import { createServer } from 'node:http';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { stoppedClock } from './helpers/clock.ts';
import { start } from './helpers/engine.ts';
import { closedPort, eventually, listening, sleep, tcpServer, udpEcho } from './helpers/net.ts';
import {
  ask,
  clientWith,
  numberedServer,
  numberOf,
  serversUsed,
  shadowsocksAt,
  WRONG_KEY,
  witness,
} from './helpers/outbounds.ts';
import { authority, CONNECT, PROXY, socks5Ask, socks5Associate } from './helpers/socks.ts';

const FAILED = 'a member has failed';
const WORKS = 'a member works again';

/** A group of servers 2 and 3, as members a and b. `changeA` gives further keys of a. */
async function pair(type, group = {}, changeA = {}) {
  const [a, b, target] = [await numberedServer(2), await numberedServer(3), await witness()];
  const out = { type, of: ['a', 'b'], ...group };
  return { a, b, target, client: await clientWith({ a: { ...a.outbound, ...changeA }, b: b.outbound, out }) };
}

/** A URL to check. `requests` holds each one's method, path and server. */
async function checkSite(delayFor = (_number) => 0) {
  const requests = [];
  const site = await listening(
    createServer(({ method, url, socket }, response) => {
      const number = numberOf(socket.remoteAddress);
      requests.push(`${method} ${url} ${number}`);
      setTimeout(() => response.writeHead(302, { location: '/elsewhere' }).end(), delayFor(number));
    }),
  );
  return { url: `http://${authority(site)}/ok`, requests };
}

describe('strategies', () => {
  test('round-robin takes turns, and random uses every member', async () => {
    const { client, target } = await pair('round-robin');
    expect(await serversUsed(client, target, 4)).toEqual([2, 3, 2, 3]);
    const random = await pair('random');
    expect(new Set(await serversUsed(random.client, target, 40))).toEqual(new Set([2, 3]));
  });

  test.each(['failover', 'random', 'round-robin', 'fastest'])(
    '%s loses no connection to a stopped server',
    async (type) => {
      const { a, client, target } = await pair(type);
      await a.stop();
      expect(new Set(await serversUsed(client, target, 30))).toEqual(new Set([3]));
      expect(client.changes().filter((line) => line.endsWith(FAILED))).toEqual([`a: ${FAILED}`]);
    },
  );

  test('failover stays on the server that works, and tries the failed one when it must', async () => {
    const { a, b, client, target } = await pair('failover');
    const advance = stoppedClock();
    expect(await serversUsed(client, target, 2)).toEqual([2, 2]);
    await a.stop();
    expect(await serversUsed(client, target)).toEqual([3]);
    await a.restart();
    advance(31_000);
    expect(await serversUsed(client, target, 2)).toEqual([3, 3]);
    await b.stop();
    expect(await serversUsed(client, target)).toEqual([2]);
    expect(client.changes()).toContain(`a: ${WORKS}`);
  });

  test('preferFirst goes back once the interval has passed', async () => {
    const { a, client, target } = await pair('failover', { preferFirst: true });
    const advance = stoppedClock();
    await a.stop();
    await serversUsed(client, target);
    await a.restart();
    expect(await serversUsed(client, target)).toEqual([3]);
    advance(31_000);
    expect(await serversUsed(client, target, 2)).toEqual([2, 2]);
  });

  test('fastest follows the checks', async () => {
    let slow = 2;
    const { url } = await checkSite((number) => (number === slow ? 300 : 0));
    const { client, target } = await pair('fastest', { check: { url, interval: '50ms' } });
    await eventually(async () => expect(await serversUsed(client, target, 2)).toEqual([3, 3]));
    slow = 3;
    await eventually(async () => expect(await serversUsed(client, target, 2)).toEqual([2, 2]));
  });

  test('fastest without a URL measures the connections themselves', async () => {
    const { client } = await pair('fastest');
    const target = await tcpServer((socket) => {
      const number = numberOf(socket.remoteAddress);
      socket.once('data', () => setTimeout(() => socket.end(String(number)), number === 2 ? 1000 : 0));
    });
    expect(await serversUsed(client, target, 4)).toEqual([2, 3, 3, 3]);
  });

  test('groups nest', async () => {
    const [a, b, c, target] = [
      await numberedServer(2),
      await numberedServer(3),
      await numberedServer(4),
      await witness(),
    ];
    const client = await clientWith({
      ...{ a: a.outbound, b: b.outbound, c: c.outbound },
      near: { type: 'round-robin', of: ['a', 'b'] },
      out: { type: 'failover', of: ['near', 'c'] },
    });
    expect(await serversUsed(client, target, 2)).toEqual([2, 3]);
    await Promise.all([a.stop(), b.stop()]);
    expect(await serversUsed(client, target, 2)).toEqual([4, 4]);
    expect(client.changes()).toContain(`near: ${FAILED}`);
  });

  test('a member whose dial hangs is joined by the next, and then avoided', async () => {
    const [mute, b, target] = [await tcpServer(() => {}), await numberedServer(3), await witness()];
    const out = { type: 'failover', of: ['a', 'b'], check: { timeout: '1s' } };
    const client = await clientWith({ a: `socks5://${authority(mute)}`, b: b.outbound, out });
    expect(await serversUsed(client, target, 3)).toEqual([3, 3, 3]);
    expect(mute.connections).toHaveLength(1);
  });

  test('when every member fails, so does the dial; and block does not pass it on', async () => {
    const [dead, target] = [shadowsocksAt(await closedPort()), await witness()];
    for (const [of, code] of [
      [['dead'], 5],
      [['dead', 'block', 'direct'], 2],
    ]) {
      const client = await clientWith({ dead, out: { type: 'failover', of } });
      expect((await socks5Ask(client.proxy, CONNECT, target)).reply.code).toBe(code);
    }
    expect(target.connections).toEqual([]);
  });
});

describe('health from traffic', () => {
  test('a wrong key is left after one silent connection', async () => {
    const { client, target } = await pair('failover', { check: { timeout: '100ms' } }, WRONG_KEY);
    const lost = await ask(client, target);
    await sleep(300);
    expect(await serversUsed(client, target)).toEqual([3]);
    expect(await serversUsed(client, await witness())).toEqual([3]);
    expect(lost.unread).toBe(0);
  });

  test('three silent hosts fail a member', async () => {
    const { client } = await pair('failover', { check: { timeout: '100ms' }, of: ['a'] }, WRONG_KEY);
    for (const last of [1, 2, 3]) await ask(client, await witness(`127.0.1.${last}`));
    await eventually(() => expect(client.changes()).toEqual([`a: ${FAILED}`]));
  });

  test('with resend, not even that connection is lost', async () => {
    const { client, target } = await pair('failover', { dial: { resend: '1s' } }, WRONG_KEY);
    expect(await serversUsed(client, target, 2)).toEqual([3, 3]);
  });

  test('a dead target does not condemn a Shadowsocks server', async () => {
    const { client, target } = await pair('failover');
    const dead = await closedPort();
    for (let i = 0; i < 8; i++) await (await ask(client, dead)).rest();
    expect(await serversUsed(client, target)).toEqual([2]);
    expect(client.changes()).toEqual([]);
  });

  test('nor a SOCKS proxy, direct, or a group of them', async () => {
    const socks = (await start({ inbounds: { proxy: PROXY } })).address('proxy');
    const client = await clientWith({
      socks: `socks5://${authority(socks)}`,
      inner: { type: 'failover', of: ['direct', 'socks'] },
      out: { type: 'failover', of: ['inner'] },
    });
    const dead = await closedPort();
    for (let i = 0; i < 5; i++) expect((await socks5Ask(client.proxy, CONNECT, dead)).reply.code).toBe(5);
    expect(client.changes()).toEqual([]);
  });

  test('nor does a block behind the server take over', async () => {
    const { client } = await pair('failover', { of: ['a', 'block', 'b'] });
    let isBroken = true;
    const target = await tcpServer((socket) => socket.once('data', () => socket.end(isBroken ? '' : '2')));
    await (await ask(client, target)).rest();
    isBroken = false;
    expect(await serversUsed(client, target)).toEqual([2]);
  });

  test('without a URL nothing is sent unasked', async () => {
    const server = await tcpServer(() => {});
    await clientWith({ a: shadowsocksAt(server), out: { type: 'fastest', of: ['a'], check: { interval: '10ms' } } });
    await sleep(200);
    expect(server.connections).toEqual([]);
  });
});

describe('checks', () => {
  test('find a wrong key before any user does', async () => {
    const { url, requests } = await checkSite();
    const { client, target } = await pair('failover', { check: { url, timeout: '1s', interval: '100ms' } }, WRONG_KEY);
    await eventually(() => expect(client.changes()).toContain(`a: ${FAILED}`));
    expect(await serversUsed(client, target)).toEqual([3]);
    expect(new Set(requests)).toEqual(new Set(['HEAD /ok 3']));
  });

  test('see a server go and come back, and end with the engine', async () => {
    const { url, requests } = await checkSite();
    const { a, client } = await pair('round-robin', { check: { url, interval: '20ms' } });
    await a.stop();
    await eventually(() => expect(client.changes()).toEqual([`a: ${FAILED}`]));
    await a.restart();
    await eventually(() => expect(client.changes()).toEqual([`a: ${FAILED}`, `a: ${WORKS}`]));
    await client.stop();
    const before = requests.length;
    await sleep(200);
    // One through each member may have been under way.
    expect(requests.length - before).toBeLessThanOrEqual(2);
  });

  test('a dead URL condemns nobody', async () => {
    const { client, target } = await pair('failover', { check: { url: `http://${authority(await closedPort())}/` } });
    await eventually(() =>
      expect(client.log.lines.map(({ message }) => message)).toContain('no member passes the check'),
    );
    expect(await serversUsed(client, target)).toEqual([2]);
    expect(client.changes()).toEqual([]);
  });

  test.each([
    [{ type: 'failover', check: { url: 'ftp://127.0.0.1/' } }, ['check', 'url']],
    [{ type: 'failover', check: { url: 'localhost' } }, ['check', 'url']],
    [{ type: 'random', preferFirst: true }, ['preferFirst']],
  ])('%j is refused', async (group, path) => {
    await expect(clientWith({ out: { ...group, of: ['direct'] } })).rejects.toMatchObject({
      path: ['outbounds', 'out', ...path],
    });
  });
});

describe('datagrams', () => {
  /** Sends until one comes back, and returns the server that the latest went through. */
  async function serverOf(app, echo) {
    echo.inbox.length = 0;
    await eventually(() => {
      if (echo.inbox.length === 0) app.send('ping', echo);
      expect(echo.inbox).not.toEqual([]);
    });
    await app.next();
    return numberOf(echo.inbox.at(-1).host);
  }

  test('use only members that carry them', async () => {
    const [http, b, echo] = [await tcpServer(() => {}), await numberedServer(3), await udpEcho()];
    const out = { type: 'failover', of: ['http', 'b'] };
    const client = await clientWith({ http: `http://${authority(http)}`, b: b.outbound, out });
    expect(await serverOf(await socks5Associate(client.proxy), echo)).toBe(3);
    expect(http.connections).toEqual([]);
  });

  test('keep to one member, and move off it when it has failed', async () => {
    const { a, client, target } = await pair('round-robin', { check: { timeout: '1m' } });
    const [app, echo] = [await socks5Associate(client.proxy), await udpEcho()];
    expect([await serverOf(app, echo), await serverOf(app, echo)]).toEqual([2, 2]);
    await a.stop();
    await serversUsed(client, target);
    expect(await serverOf(app, echo)).toBe(3);
  });

  test('move when answers stop, without any TCP', async () => {
    const { a, client } = await pair('failover', { check: { timeout: '1s' } });
    const [app, echo] = [await socks5Associate(client.proxy), await udpEcho()];
    expect(await serverOf(app, echo)).toBe(2);
    await a.stop();
    expect(await serverOf(app, echo)).toBe(3);
  });

  test('leave a server that has only TCP, which stays in use for that', async () => {
    const [a, b, target] = [await numberedServer(2), await numberedServer(3), await witness()];
    const tcpOnly = await tcpServer((socket) =>
      socket.pipe(connect(a.port, a.host).on('error', () => {})).pipe(socket),
    );
    const out = { type: 'failover', of: ['a', 'b'], check: { timeout: '1s' } };
    const client = await clientWith({ a: shadowsocksAt(tcpOnly), b: b.outbound, out });
    expect(await serverOf(await socks5Associate(client.proxy), await udpEcho())).toBe(3);
    expect(await serversUsed(client, target)).toEqual([2]);
  });
});
