import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../src/net/address.ts';
import { openSockets } from '../src/net/sockets/descriptors.ts';
import { sockets as systemSockets } from '../src/net/sockets/index.ts';
import { IGNORE } from '../src/net/stream.ts';
import { start, startClient, startPair, startServer } from './helpers/engine.ts';
import { fakeResolver, fakeSockets } from './helpers/fake-sockets.ts';
import { closedPort, eventually, seededBytes, sleep, tcpClient, tcpEcho, tcpServer, watch } from './helpers/net.ts';
import { EACH_EDITION, EVERY_KEY, firstFlight, keyOf } from './helpers/shadowsocks.ts';

const tunnelTo = (target) => ({ in: { type: 'tunnel', listen: '127.0.0.1:0', target: formatAddress(target) } });
const entrance = async (key, target) => (await startPair({ ...key, inbounds: tunnelTo(target) })).client.address('in');
const through = async (key, target) => tcpClient(await entrance(key, target));

test('every method, edition and identity shares one port', async () => {
  const [server, echo] = [await startServer(EVERY_KEY), await tcpEcho()];
  await Promise.all(
    EVERY_KEY.map(async (key, index) => {
      const app = await tcpClient((await startClient(server.address('ss'), key, tunnelTo(echo))).address('in'));
      const bytes = seededBytes(index, 700_000);
      app.socket.end(bytes);
      expect((await app.rest()).equals(bytes), key.method).toBe(true);
      expect(app.state).toBe('end');
    }),
  );
});

test('a handshake may be cut at every byte', async () => {
  const [server, echo] = [await startServer(EVERY_KEY), await tcpEcho()];
  await Promise.all(
    EVERY_KEY.map(async (key) => {
      const client = await tcpClient(server.address('ss'));
      await client.trickle(firstFlight(key, echo));
      await client.read(16);
    }),
  );
  expect(echo.connections).toHaveLength(EVERY_KEY.length);
});

describe.each(EACH_EDITION)('$method', (key) => {
  test('an answer that comes 2 s after the request has ended arrives', async () => {
    const target = await tcpServer((socket) => {
      const peer = watch(socket);
      peer.rest().then((request) => sleep(2000).then(() => socket.end(request)));
    });
    const app = await through(key, target);
    const bytes = seededBytes('request', 3_000_000);
    app.socket.end(bytes);
    expect([(await app.rest()).equals(bytes), app.state]).toEqual([true, 'end']);
  });

  test('the target speaks first and ends first, and still hears the application', async () => {
    let heard: Promise<Buffer>;
    const target = await tcpServer((socket) => {
      heard = watch(socket.end('220 ready')).rest();
    });
    const app = await through(key, target);
    expect(String(await app.rest())).toBe('220 ready');
    app.socket.end('bye');
    expect(String(await heard)).toBe('bye');
  });

  test('a reset passes in both directions, and leaves no socket open', async () => {
    const peers = [];
    const target = await tcpServer((socket) => peers.push(watch(socket)) && socket.write('part'));
    const address = await entrance(key, target);
    const before = openSockets();
    const [first, second] = [await tcpClient(address), await tcpClient(address)];
    await Promise.all([first.read(4), second.read(4)]);
    first.socket.resetAndDestroy();
    await eventually(() => expect(peers.map(({ state }) => state).sort()).toEqual(['ECONNRESET', 'open']));
    peers.find(({ state }) => state === 'open').socket.resetAndDestroy();
    await second.rest();
    expect(second.state).toBe('ECONNRESET');
    await eventually(() => expect(openSockets()).toBe(before));
  });

  test('a target that refuses, or port 0, is a reset for that request alone', async () => {
    const [server, echo] = [await startServer([key]), await tcpEcho()];
    for (const target of [await closedPort(), { host: '127.0.0.1', port: 0 }, { host: 'unknown.test', port: 80 }]) {
      const client = await tcpClient(server.address('ss'));
      client.write(firstFlight(key, target));
      expect([(await client.rest()).length, client.state]).toEqual([0, 'ECONNRESET']);
    }
    const client = await tcpClient(server.address('ss'));
    client.write(firstFlight(key, echo));
    await client.read(32);
  });

  test('a reply may be cut at every byte, and one that is cut short is a reset', async () => {
    const server = await startServer([key]);
    let keep = 0;
    const middle = await tcpServer(async (socket) => {
      const onward = await tcpClient(server.address('ss'));
      socket.pipe(onward.socket);
      const reply = await onward.rest();
      await watch(socket).trickle(reply.subarray(0, keep || reply.length));
      socket.end();
    });
    const client = await startClient(middle, key, tunnelTo(await tcpServer((socket) => socket.end('whole'))));
    for (keep of [0, 10, -1]) {
      const app = await tcpClient(client.address('in'));
      expect([String(await app.rest()), app.state]).toEqual(keep ? ['', 'ECONNRESET'] : ['whole', 'end']);
    }
  });

  test('the client refuses a reply that is repeated, or its own request reflected', async () => {
    const server = await startServer([key]);
    let recorded: Buffer;
    let reflects = false;
    const middle = await tcpServer(async (socket) => {
      const [request] = await once(socket, 'data');
      if (!recorded) {
        const onward = await tcpClient(server.address('ss'));
        onward.write(request);
        recorded = await onward.rest();
      }
      socket.end(reflects ? request : recorded);
    });
    const client = await startClient(middle, key, tunnelTo(await tcpServer((socket) => socket.end('secret'))));
    async function visit() {
      const app = await tcpClient(client.address('in'));
      app.write('hello');
      return [String(await app.rest()), app.state];
    }
    expect(await visit()).toEqual(['secret', 'end']);
    expect(await visit()).toEqual(['', 'ECONNRESET']);
    reflects = true;
    expect(await visit()).toEqual(['', 'ECONNRESET']);
  });
});

test.each(['down', 'up'])('a reader that stalls holds back the source, %s', async (direction) => {
  const block = Buffer.alloc(1 << 20);
  let sent = 0;
  function flood(socket) {
    while (sent < 2000) {
      sent++;
      if (!socket.write(block)) return socket.once('drain', () => flood(socket));
    }
  }
  const target = await tcpServer((socket) => direction === 'down' && flood(socket));
  const app = connect(await entrance(keyOf('aes-128-gcm'), target)).on('error', () => {});
  onTestFinished(() => app.destroy());
  if (direction === 'up') flood(app);
  for (let before = -1; sent === 0 || sent !== before; await sleep(500)) before = sent;
  // Six kernel buffers lie on the way.
  expect(sent).toBeLessThan(100);
  const stalledAt = sent;
  (direction === 'down' ? app : target.connections[0]).resume();
  await eventually(() => expect(sent).toBeGreaterThan(stalledAt + 10));
});

test('a reset that arrives together with data is still a reset', async () => {
  const target = await tcpServer((socket) =>
    socket.once('data', () => socket.write('part', () => socket.resetAndDestroy())),
  );
  const stream = await systemSockets.connect(target, {});
  const ends = [];
  stream.attach({ ...IGNORE, onEnd: () => ends.push('end'), onClose: (error) => ends.push(error.code) });
  stream.resume();
  stream.write(Buffer.from('go'));
  await eventually(() => expect(ends).toEqual(['ECONNRESET']));
});

test('slow readers each get their own bytes', async () => {
  const size = 6_000_000;
  const target = await tcpServer((socket) => socket.once('data', ([id]) => socket.end(seededBytes(id, size))));
  const address = await entrance(keyOf('aes-128-gcm'), target);
  await Promise.all(
    Array.from({ length: 12 }, async (_, id) => {
      const app = await tcpClient(address);
      app.socket.pause().write(Buffer.of(id));
      await sleep(300 + 20 * id);
      app.socket.resume();
      expect((await app.rest()).equals(seededBytes(id, size))).toBe(true);
    }),
  );
});

describe('the first flight', () => {
  async function firstRead(key, data) {
    const server = await tcpServer(() => {});
    const client = await startClient(server, key, tunnelTo({ host: 'example.test', port: 80 }));
    const app = connect(client.address('in')).on('error', () => {});
    onTestFinished(() => app.destroy());
    app.write(data);
    await eventually(() => expect(server.connections).toHaveLength(1));
    return (await once(server.connections[0], 'data'))[0];
  }

  test('holds salt, address and data, and opens with six fresh printable bytes', async () => {
    const flights = [await firstRead(keyOf('aes-256-gcm'), 'GET'), await firstRead(keyOf('aes-256-gcm'), 'GET')];
    const openings = flights.map((flight) => flight.toString('latin1', 0, 6));
    expect(flights[0]).toHaveLength(32 + 18 + 16 + 3 + 16);
    expect(openings.join('')).toMatch(/^[ -~]{12}$/);
    expect(openings[0]).not.toBe(openings[1]);
  });

  test('opens with the prefix, if there is one', async () => {
    const flight = await firstRead({ ...keyOf('aes-256-gcm'), prefix: '\x16\x03\x01\x00\xa8' }, 'GET');
    expect(flight.toString('hex', 0, 5)).toBe('16030100a8');
  });
});

test('a long prefix and a weak password earn warnings', async () => {
  const server = await startServer([{ method: 'aes-128-gcm', password: 'hunter2' }]);
  const client = await startClient(server.address('ss'), { ...keyOf('aes-128-gcm'), prefix: 'POST ' });
  expect(server.log.lines).toMatchObject([{ level: 'warn', key: 'user0', message: expect.stringContaining('weak') }]);
  expect(client.log.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('prefix') }]);
  expect(JSON.stringify(server.log.lines)).not.toContain('hunter2');
});

test('a server that cannot be reached is a reset and a warning, never a direct connection', async () => {
  const echo = await tcpEcho();
  const client = await startClient(await closedPort(), keyOf('aes-256-gcm'), tunnelTo(echo));
  const app = watch(connect(client.address('in')));
  await app.rest();
  expect([app.state, echo.connections.length]).toEqual(['ECONNRESET', 0]);
  expect(client.log.lines[0]).toMatchObject({ level: 'warn', cause: 'ECONNREFUSED' });
});

test('a server refuses private targets by default, after resolution', async () => {
  const key = keyOf('aes-256-gcm');
  const sockets = fakeSockets();
  const resolver = fakeResolver({ 'inside.test': { 4: ['10.0.0.1'] }, 'outside.test': { 4: ['198.51.100.1'] } });
  const server = await startServer([key], { allowPrivate: undefined }, { sockets, resolver });
  for (const host of ['127.0.0.1', '169.254.169.254', '::ffff:10.0.0.1', 'inside.test']) {
    const client = await tcpClient(server.address('ss'));
    client.write(firstFlight(key, { host, port: 80 }));
    await client.rest();
  }
  (await tcpClient(server.address('ss'))).write(firstFlight(key, { host: 'outside.test', port: 80 }));
  await eventually(() => expect(sockets.dialled()).toEqual(['198.51.100.1']));
  expect(server.counters.get('tcp.refused')).toBe(4);
});

test('stopping lets a transfer finish, and resets one that outlasts the time', async () => {
  const { client } = await startPair({ inbounds: tunnelTo(await tcpEcho()) });
  const [quick, slow] = [await tcpClient(client.address('in')), await tcpClient(client.address('in'))];
  for (const app of [quick, slow]) await (app.write('a') && app.read(1));
  const stopping = client.stop(60_000);
  quick.socket.end('b');
  expect([String(await quick.rest()), quick.state]).toEqual(['b', 'end']);
  await Promise.all([client.stop(), stopping, slow.rest()]);
  expect(slow.state).toBe('ECONNRESET');
});

test('a port that is taken is named', async () => {
  const listen = formatAddress(await tcpEcho());
  await expect(start({ inbounds: { in: { type: 'proxy', listen } } })).rejects.toThrow(
    `cannot listen on ${listen}: another program uses that port`,
  );
});
