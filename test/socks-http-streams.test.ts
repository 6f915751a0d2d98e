// What every way into the local side must do alike, straight to the target and through a Shadowsocks server.
import { describe, expect, test } from 'vitest';
import { start, startPair, startServer } from './helpers/engine.ts';
import { closedPort, eventually, seededBytes, sleep, tcpClient, tcpEcho, tcpServer, watch } from './helpers/net.ts';
import {
  authority,
  CONNECT,
  httpConnectRequest,
  PROXY,
  recordingResolver,
  socks4Request,
  socks5Greeting,
  socks5Login,
  socks5Request,
  USER,
} from './helpers/socks.ts';

const SOCKS5_GRANTED = [5, 0, 0, 1, 0, 0, 0, 0, 0, 0];
const HTTP_GRANTED = 'HTTP/1.1 200 Connection established\r\n\r\n';
const SECRET = { method: 'aes-256-gcm', password: 'pw' };
const byName = ({ port }) => ({ host: 'target.test', port });

/** `opening` is all that the client says before its data, and `granted` all that it hears. */
const WAYS = {
  SOCKS5: {
    opening: (target) => Buffer.concat([socks5Greeting(), socks5Request(CONNECT, target)]),
    granted: [5, 0, ...SOCKS5_GRANTED],
  },
  'SOCKS5 with a login': {
    users: [USER],
    opening: (target) => Buffer.concat([socks5Greeting(USER), socks5Login(USER), socks5Request(CONNECT, target)]),
    granted: [5, 2, 1, 0, ...SOCKS5_GRANTED],
  },
  SOCKS4: { opening: (target) => socks4Request(CONNECT, target, 'ann'), granted: [0, 90, 0, 0, 0, 0, 0, 0] },
  'HTTP CONNECT': { opening: httpConnectRequest, granted: HTTP_GRANTED },
  'HTTP CONNECT with a login': {
    users: [USER],
    opening: (target) => httpConnectRequest(target, USER),
    granted: HTTP_GRANTED,
  },
  tunnel: { opening: () => Buffer.alloc(0), granted: [] },
};

const ROUTES = {
  direct: (inbounds) => start({ inbounds }),
  shadowsocks: async (inbounds) => (await startPair({ inbounds })).client,
};

describe.each(Object.keys(WAYS))('%s', (way) => {
  const { users, opening } = WAYS[way];
  const granted = Buffer.from(WAYS[way].granted);
  const inboundsFor = (target) => ({
    local: way === 'tunnel' ? { type: 'tunnel', listen: PROXY.listen, target: authority(target) } : { ...PROXY, users },
  });

  async function open(address, target) {
    const peer = await tcpClient(address);
    peer.write(opening(target));
    expect(await peer.read(granted.length)).toEqual(granted);
    return peer;
  }

  describe.each(Object.keys(ROUTES))('%s', (route) => {
    const startFor = async (target) => (await ROUTES[route](inboundsFor(target))).address('local');

    /** Both ends of one connection. The application has sent no data. */
    async function ends() {
      const accepted = [];
      const server = await tcpServer((socket) => accepted.push(watch(socket)));
      const application = await open(await startFor(server), server);
      await eventually(() => expect(accepted).toHaveLength(1));
      return { application, target: accepted[0] };
    }

    test('the target may speak first', async () => {
      const { application, target } = await ends();
      target.write('220 ready');
      expect(String(await application.read(9))).toBe('220 ready');
    });

    test.each([
      ['application', 'target'],
      ['target', 'application'],
    ])('the %s closes its half and the %s answers later', async (first, second) => {
      const both = await ends();
      const [question, answer] = [seededBytes('question', 2_000_000), seededBytes('answer', 2_000_000)];
      both[first].socket.end(question);
      expect((await both[second].rest()).equals(question)).toBe(true);
      // One long pause for each inbound is enough to catch a timer that stands in for half-close.
      await sleep(route === 'shadowsocks' && first === 'application' && !users ? 2000 : 20);
      both[second].socket.end(answer);
      expect((await both[first].rest()).equals(answer)).toBe(true);
      expect([both.application.state, both.target.state]).toEqual(['end', 'end']);
    });

    test.each([
      ['target', 'application'],
      ['application', 'target'],
    ])('a reset by the %s reaches the %s as a reset', async (first, second) => {
      const both = await ends();
      both[first].write(seededBytes('part', 100_000));
      await both[second].read(100_000);
      both[first].socket.resetAndDestroy();
      await both[second].rest();
      expect(both[second].state).toBe('ECONNRESET');
    });

    test('handshake, data and end may come in one write', async () => {
      const target = await tcpEcho();
      const peer = await tcpClient(await startFor(target));
      const data = seededBytes('early', 70_000);
      peer.socket.end(Buffer.concat([opening(target), data]));
      expect((await peer.rest()).equals(Buffer.concat([granted, data]))).toBe(true);
      expect(peer.state).toBe('end');
    });

    if (way === 'tunnel') return;

    test('target port 0 fails that request alone', async () => {
      const target = await tcpEcho();
      const address = await startFor(target);
      const bystander = await open(address, target);
      const peer = await tcpClient(address);
      peer.write(opening({ host: target.host, port: 0 }));
      await peer.rest();
      bystander.write('still here');
      expect(String(await bystander.read(10))).toBe('still here');
    });
  });

  test('a name is resolved by the server alone', async () => {
    const target = { host: 'only-there.test', port: (await tcpEcho()).port };
    const [here, there] = [recordingResolver(), recordingResolver()];
    const server = await startServer([SECRET], {}, { resolver: there });
    const outbounds = { out: { type: 'shadowsocks', server: authority(server.address('ss')), ...SECRET } };
    const client = await start({ inbounds: inboundsFor(target), outbounds, default: 'out' }, { resolver: here });
    const peer = await open(client.address('local'), target);
    peer.write('hello');
    expect(String(await peer.read(5))).toBe('hello');
    expect([[...here.asked], [...there.asked]]).toEqual([[], ['only-there.test']]);
  });

  test('an IPv6 target is reached', async () => {
    const target = await tcpEcho('::1');
    const peer = await open((await start({ inbounds: inboundsFor(target) })).address('local'), target);
    peer.write('six');
    expect(String(await peer.read(3))).toBe('six');
  });

  test('a target that the server cannot reach ends in a reset', async () => {
    const target = await closedPort();
    const peer = await open((await ROUTES.shadowsocks(inboundsFor(target))).address('local'), target);
    expect(await peer.rest()).toHaveLength(0);
    expect(peer.state).toBe('ECONNRESET');
  });

  if (way === 'tunnel') return;

  test('the handshake may be cut at any byte, or at all of them', async () => {
    const target = byName(await tcpEcho());
    const address = (await start({ inbounds: inboundsFor(target) })).address('local');
    const bytes = Buffer.concat([opening(target), Buffer.from('ping')]);
    const expected = Buffer.concat([granted, Buffer.from('ping')]);
    for (let cut = 0; cut < bytes.length; cut++) {
      const peer = await tcpClient(address);
      if (cut === 0) await peer.trickle(bytes);
      else {
        peer.write(bytes.subarray(0, cut));
        await sleep(2);
        peer.write(bytes.subarray(cut));
      }
      expect(await peer.read(expected.length), `cut at ${cut}`).toEqual(expected);
      peer.socket.end();
    }
  });

  test('a handshake abandoned at any byte reaches no target and disturbs nobody', async () => {
    const target = await tcpEcho();
    const address = (await start({ inbounds: inboundsFor(target) })).address('local');
    const bystander = await open(address, target);
    const bytes = opening(target);
    for (let cut = 0; cut < bytes.length; cut++) {
      const peer = await tcpClient(address);
      peer.socket.end(bytes.subarray(0, cut));
      await peer.rest();
    }
    bystander.write('ping');
    expect(String(await bystander.read(4))).toBe('ping');
    expect(target.connections).toHaveLength(1);
  });

  test('the deadline ends an unfinished handshake and spares a granted one', async () => {
    const target = await tcpEcho();
    const engine = await start({ inbounds: { local: { ...PROXY, users, handshakeTimeout: '500ms' } } });
    const served = await open(engine.address('local'), target);
    const slow = await tcpClient(engine.address('local'));
    slow.write(opening(target).subarray(0, -1));
    await slow.rest();
    served.write('ping');
    expect(String(await served.read(4))).toBe('ping');
  });

  if (!users) return;

  test('bad credentials and then a reset fail that request alone', async () => {
    const target = await tcpEcho();
    const others = [{ ...USER, password: 'another' }];
    const engine = await start({ inbounds: { local: { ...PROXY, users: others }, open: { ...PROXY, users } } });
    for (let round = 1; round <= 10; round++) {
      const peer = await tcpClient(engine.address('local'));
      peer.write(opening(target));
      if (round % 2 === 0) await peer.read(4);
      peer.socket.resetAndDestroy();
    }
    const peer = await open(engine.address('open'), target);
    peer.write('ping');
    expect(String(await peer.read(4))).toBe('ping');
    expect(engine.counters.get('proxy.badCredentials')).toBeGreaterThanOrEqual(5);
    expect(target.connections).toHaveLength(1);
  });
});
