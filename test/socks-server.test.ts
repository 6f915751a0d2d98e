// winnow-proxy/socks on real sockets. Wherever a target is not on loopback, `dial` is a fake.
import net from 'node:net';
import { join } from 'node:path';
import { PassThrough, Transform } from 'node:stream';
import tls from 'node:tls';
import { createGunzip, createGzip } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createSocksServer } from '../src/library/socks.ts';
import {
  eventually,
  listening,
  seededBytes,
  tcpClient,
  tcpEcho,
  tcpServer,
  tempFolder,
  udpEcho,
  udpPeer,
  watch,
} from './helpers/net.ts';
import {
  ASSOCIATE,
  BIND,
  CONNECT,
  socks5Ask,
  socks5Associate,
  socks5Connect,
  socks5Greeting,
  socks5Login,
  socks5Reply,
  socks5Request,
  USER,
} from './helpers/socks.ts';
import { certificate } from './helpers/tls.ts';

const [FAILURE, NOT_ALLOWED, UNREACHABLE, REFUSED, EXPIRED, UNSUPPORTED] = [1, 2, 4, 5, 6, 7];
const NAMED = { host: 'site.test', port: 80 };
const invalid = expect.objectContaining({ code: 'EINVAL' });
const never = () => new Promise(() => {});
const broken = () => {
  throw new Error('broken');
};
const mapping = (change) => new Transform({ transform: (bytes, _encoding, done) => done(null, change(String(bytes))) });

async function start(options = {}) {
  const errors = [];
  const far = { hookTimeoutMs: 50_000, handshakeTimeoutMs: 50_000 };
  const server = createSocksServer({
    allowPrivate: true,
    resolve: () => ['127.0.0.1'],
    onError: (error) => errors.push(error),
    ...far,
    ...options,
  });
  onTestFinished(() => server.close());
  return { ...(await server.listen()), server, errors };
}

/** Every target is an echo in memory. */
async function startFake(options = {}) {
  const dialled = [];
  const dial = ({ host, port }) => dialled.push(`${host}:${port}`) && new PassThrough();
  return { ...(await start({ allowPrivate: undefined, resolve: 'dial', dial, ...options })), dialled };
}

const replyTo = async (proxy, target, command = CONNECT) => (await socks5Ask(proxy, command, target)).reply.code;

async function exchange(peer, text, length = text.length) {
  peer.write(text);
  return String(await peer.read(length));
}

async function choice(proxy, ...methods) {
  const peer = await tcpClient(proxy);
  peer.write(Buffer.of(5, methods.length, ...methods));
  return { peer, method: (await peer.read(2))[1] };
}

describe('the server', () => {
  test('relays on loopback, counts the payload, and resets its connections on close', async () => {
    const closed = [];
    const proxy = await start({ onClose: (_client, bytes) => closed.push(bytes) });
    expect(proxy.host).toBe('127.0.0.1');
    const peer = await socks5Connect(
      proxy,
      await tcpServer((socket) => socket.on('error', () => {}).once('data', () => socket.write('abc'))),
    );
    expect(await exchange(peer, 'hello', 3)).toBe('abc');
    await proxy.server.close();
    await peer.rest();
    expect([peer.state, closed]).toEqual(['ECONNRESET', [{ up: 5, down: 3 }]]);
    await expect(proxy.server.listen()).rejects.toMatchObject({ code: 'ECLOSED' });
  });

  test('takes a socket of another server, with half-close, and refuses its port as a target', async () => {
    const { server } = await start();
    const outer = await listening(net.createServer(server.accept));
    const peer = await socks5Connect(
      outer,
      await tcpServer((socket) => socket.resume().on('end', () => socket.write('late'))),
    );
    peer.socket.end();
    expect(String(await peer.read(4))).toBe('late');
    expect(await replyTo(outer, outer)).toBe(NOT_ALLOWED);
  });

  test('a socket without an address needs `anonymous`, gets no UDP, and can be closed', async () => {
    async function through(options) {
      const { server } = await start(options);
      const path = join(tempFolder(), 's');
      const outer = net.createServer(server.accept).listen(path);
      onTestFinished(() => void outer.close());
      const peer = watch(net.connect(path));
      peer.write(Buffer.concat([socks5Greeting(), socks5Request(ASSOCIATE, NAMED)]));
      return { server, peer, method: (await peer.read(2))[1] };
    }
    expect((await through({})).method).toBe(0xff);
    expect((await socks5Reply((await through({ anonymous: true })).peer)).code).toBe(UNSUPPORTED);
    const { server, peer } = await through({ anonymous: true, commands: { associate: never } });
    await server.close();
    expect(await peer.rest()).toHaveLength(0);
  });

  test('serves TLS, and then no UDP in clear beside it', async () => {
    const { server } = await start();
    const { port, host } = await listening(tls.createServer(certificate().pems, server.accept));
    async function ask(command) {
      const peer = watch(tls.connect({ port, host, rejectUnauthorized: false }));
      peer.write(Buffer.concat([socks5Greeting(), socks5Request(command, await tcpEcho())]));
      await peer.read(2);
      return { peer, ...(await socks5Reply(peer)) };
    }
    expect(await exchange((await ask(CONNECT)).peer, 'hello')).toBe('hello');
    expect((await ask(ASSOCIATE)).code).toBe(UNSUPPORTED);
  });

  test('refuses options that are unknown or unsafe', async () => {
    expect(() => createSocksServer({ alow: () => false })).toThrow(/did you mean "allow"/);
    const wrong = [
      { allow: false },
      { dial: never },
      { resolve: 'dial' },
      { methods: { 2: never } },
      { commands: { udp: false } },
      { users: [{ name: 'a' }] },
      { hookTimeoutMs: 0 },
      new (class {})(),
    ];
    for (const options of wrong) expect(() => createSocksServer(options)).toThrow(invalid);
    const { server } = await start();
    for (const at of [{ host: '0.0.0.0' }, { host: 'localhost' }, 1080])
      await expect(server.listen(at)).rejects.toEqual(invalid);
  });

  test('when full, drops whoever waits, and else the newcomer', async () => {
    const proxy = await startFake({ maxConnections: 1 });
    const { peer: idle } = await choice(proxy, 0);
    const busy = await socks5Connect(proxy, NAMED);
    expect(await idle.rest()).toHaveLength(0);
    expect(await watch(net.connect(proxy.port, proxy.host)).rest()).toHaveLength(0);
    expect(await exchange(busy, 'still')).toBe('still');
  });

  test('closes a client that makes no request', async () => {
    expect(await (await tcpClient(await start({ handshakeTimeoutMs: 20 }))).rest()).toHaveLength(0);
  });
});

describe('logins', () => {
  async function status(proxy, user) {
    const { peer } = await choice(proxy, 0, 2);
    peer.write(socks5Login(user));
    return (await peer.read(2))[1];
  }

  test('by list and by hook; nobody is anonymous then, and later hooks see the user', async () => {
    const seen = [];
    const verdicts = { ben: async (password) => password === 'secret', truthy: () => 'yes', throws: broken };
    const proxy = await startFake({
      users: [USER],
      credentials: (name, password) => verdicts[name]?.(password),
      allow: ({ client }) => seen.push(client.user) > 0,
    });
    for (const user of [USER, { name: 'ben', password: 'secret' }]) await socks5Connect(proxy, NAMED, { user });
    for (const name of ['ann', 'ben', 'truthy', 'throws']) expect(await status(proxy, { name, password: 'x' })).toBe(1);
    expect((await choice(proxy, 0)).method).toBe(0xff);
    expect(seen).toEqual(['ann', 'ben']);
    expect(proxy.errors.map(({ code }) => code)).toEqual(['EAUTH', 'EAUTH', 'EAUTH', 'EEXTENSION', 'EAUTH']);
  });

  test('`anonymous` decides for each client', async () => {
    let calls = 0;
    const proxy = await start({ users: [], anonymous: async () => calls++ === 0 });
    expect([(await choice(proxy, 0)).method, (await choice(proxy, 0)).method]).toEqual([0, 0xff]);
  });

  test('an own method goes first, and loses no byte that follows it', async () => {
    async function token({ read, write }) {
      const isRight = String(await read(4)) === 'good';
      write(Buffer.of(isRight ? 0 : 1));
      return isRight ? 'ann' : undefined;
    }
    const proxy = await startFake({
      users: [USER],
      methods: { 128: token },
      allow: ({ client }) => client.user === 'ann',
    });
    const [good, evil] = [await choice(proxy, 2, 128), await choice(proxy, 128)];
    good.peer.write(Buffer.concat([Buffer.from('good'), socks5Request(CONNECT, NAMED), Buffer.from('early')]));
    evil.peer.write(Buffer.concat([Buffer.from('evil'), socks5Request(CONNECT, NAMED)]));
    expect([good.method, ...(await good.peer.read(1)), (await socks5Reply(good.peer)).code]).toEqual([128, 0, 0]);
    expect(String(await good.peer.read(5))).toBe('early');
    expect([[...(await evil.peer.rest())], proxy.dialled.length]).toEqual([[1], 1]);
  });

  test('a login hook that hangs refuses', async () => {
    const proxy = await start({ credentials: never, anonymous: never, methods: { 128: never }, hookTimeoutMs: 10 });
    expect([await status(proxy, USER), (await choice(proxy, 0)).method]).toEqual([1, 0xff]);
    expect(await (await choice(proxy, 128)).peer.rest()).toHaveLength(0);
  });
});

describe('targets', () => {
  test('private ones are refused, whether named, rewritten or resolved', async () => {
    const names = { 'inner.test': ['10.0.0.1', '::ffff:127.0.0.1'], 'mixed.test': ['10.0.0.1', '192.0.2.7'] };
    const proxy = await startFake({
      rewrite: ({ target }) => (target.port === 81 ? { host: '10.0.0.1', port: 80 } : undefined),
      resolve: async (name) => names[name] ?? [],
    });
    const targets = [
      ['127.0.0.1', 80],
      ['192.0.2.1', 81],
      ['inner.test', 80],
      ['none.test', 80],
      ['mixed.test', 80],
    ];
    const replies = [];
    for (const [host, port] of targets) replies.push(await replyTo(proxy, { host, port }));
    expect(replies).toEqual([NOT_ALLOWED, NOT_ALLOWED, NOT_ALLOWED, UNREACHABLE, 0]);
    expect(proxy.dialled).toEqual(['192.0.2.7:80']);
  });

  test('`allow` judges what is asked, rewritten and resolved, in one spelling', async () => {
    const judged = [];
    const proxy = await startFake({
      allow: async ({ target, ip }) =>
        judged.push(`${target.host} ${ip}`) > 0 && target.host !== 'bad.test' && ip !== '192.0.2.1',
      rewrite: ({ target }) => ({ host: target.port === 80 ? 'new.test' : 'BAD.test', port: 8080 }),
      resolve: () => ['192.0.2.1', '192.0.2.2'],
    });
    expect(await replyTo(proxy, { host: 'Site.TEST.', port: 80 })).toBe(0);
    expect(judged).toEqual(['site.test undefined', 'new.test undefined', 'new.test 192.0.2.1', 'new.test 192.0.2.2']);
    expect(await replyTo(proxy, { host: 'bad.test.', port: 80 })).toBe(NOT_ALLOWED);
    expect(await replyTo(proxy, { host: 'site.test', port: 81 })).toBe(NOT_ALLOWED);
    expect(proxy.dialled).toEqual(['192.0.2.2:8080']);
  });

  test("the system resolves by default, and the server's own port is never a target", async () => {
    const proxy = await start({ resolve: undefined });
    const peer = await socks5Connect(proxy, { host: 'localhost', port: (await tcpEcho()).port });
    expect(await exchange(peer, 'hello')).toBe('hello');
    expect(await replyTo(proxy, { host: 'localhost', port: proxy.port })).toBe(NOT_ALLOWED);
  });

  test('`dial` may get names, and then nothing passes it by', async () => {
    const proxy = await startFake();
    const replies = [
      await replyTo(proxy, NAMED),
      await replyTo(proxy, NAMED, ASSOCIATE),
      await replyTo(proxy, NAMED, BIND),
    ];
    expect([replies, proxy.dialled]).toEqual([[0, UNSUPPORTED, UNSUPPORTED], ['site.test:80']]);
  });

  test("a dialled socket is waited for, its error chooses the reply, and a name's next address is tried", async () => {
    const echo = await tcpEcho();
    const refusal = Object.assign(new Error('refused'), { code: 'ECONNREFUSED' });
    const failing = () => net.connect({ ...NAMED, lookup: (_name, _options, done) => setImmediate(done, refusal) });
    const proxy = await start({
      resolve: () => ['127.0.0.2', '127.0.0.1'],
      dial: (to, { signal }) => (to.host === echo.host ? net.connect({ ...to, signal }) : failing()),
    });
    expect(await replyTo(proxy, { host: '127.0.0.2', port: echo.port })).toBe(REFUSED);
    expect(await exchange(await socks5Connect(proxy, { ...NAMED, port: echo.port }), 'hello')).toBe('hello');
  });

  test('a dial that is too slow is aborted, and what it returns later is destroyed', async () => {
    const late = new PassThrough();
    const dial = (_to, { signal }) => new Promise((resolve) => signal.addEventListener('abort', () => resolve(late)));
    expect(await replyTo(await startFake({ dial, dialTimeoutMs: 10 }), NAMED)).toBe(EXPIRED);
    await eventually(() => expect(late.destroyed).toBe(true));
  });

  test.each([
    ['allow', true],
    ['rewrite', undefined],
    ['resolve', ['192.0.2.1']],
    ['stream', undefined],
    ['connect', undefined],
  ])('%s fails one request alone when it throws, hangs or talks nonsense', async (name, good) => {
    const behaviours = [broken, async () => broken(), never, () => 'nonsense', (answer) => answer.proceed?.() ?? good];
    const hook = (_first, second) => behaviours.shift()(second ?? {}) ?? good;
    const once = (...given) => (behaviours.length > 0 ? hook(...given) : good);
    const proxy = await startFake({
      hookTimeoutMs: 20,
      ...(name === 'connect' ? { commands: { connect: once } } : { [name]: once }),
    });
    const replies = [];
    while (behaviours.length > 0) replies.push(await replyTo(proxy, NAMED));
    expect(replies).toEqual([FAILURE, FAILURE, FAILURE, name === 'allow' ? NOT_ALLOWED : FAILURE, 0]);
    expect(proxy.errors[0]).toMatchObject({ code: 'EEXTENSION', cause: { message: 'broken' } });
    expect(proxy.errors[2].message).toMatch(/no answer within 20 ms/);
  });
});

describe('commands', () => {
  test('a handler grants, refuses or proceeds, after `allow`', async () => {
    async function connect({ target }, answer) {
      if (target.port === 1) answer.grant({ host: '::1', port: 9 }).end('mine');
      else if (target.port === 2) answer.refuse(REFUSED);
      else if (target.port === 3) await answer.grant().take(1).forEach(broken);
      else answer.proceed();
    }
    const proxy = await startFake({ commands: { connect }, allow: ({ target }) => target.host === NAMED.host });
    const { peer, reply } = await socks5Ask(proxy, CONNECT, { ...NAMED, port: 1 });
    expect([reply, String(await peer.rest())]).toEqual([{ code: 0, host: '::1', port: 9 }, 'mine']);
    expect(await replyTo(proxy, { ...NAMED, port: 2 })).toBe(REFUSED);
    expect(await replyTo(proxy, { host: 'other.test', port: 1 })).toBe(NOT_ALLOWED);
    await expect(exchange(await socks5Connect(proxy, { ...NAMED, port: 3 }), 'x')).rejects.toThrow('ECONNRESET');
    expect([await replyTo(proxy, NAMED), proxy.dialled]).toEqual([0, ['site.test:80']]);
  });

  test('a handler of BIND has two replies', async () => {
    const bind = ({ target }, { grant, refuse }) =>
      grant(NAMED) && (target.port === 1 ? grant(target) : refuse(EXPIRED));
    const proxy = await start({ commands: { bind } });
    for (const [port, code] of [
      [1, 0],
      [2, EXPIRED],
    ]) {
      const { peer, reply } = await socks5Ask(proxy, BIND, { ...NAMED, port });
      expect([reply.port, (await socks5Reply(peer)).code]).toEqual([80, code]);
    }
  });

  test('BIND is off by default, and passes the hooks when on', async () => {
    expect(await replyTo(await start(), NAMED, BIND)).toBe(UNSUPPORTED);
    expect(await replyTo(await start({ commands: { bind: true }, allowPrivate: false }), NAMED, BIND)).toBe(
      NOT_ALLOWED,
    );
    const proxy = await start({
      commands: { bind: true },
      stream: () => ({ down: mapping((text) => text.toUpperCase()) }),
    });
    const { peer, reply } = await socks5Ask(proxy, BIND, NAMED);
    const caller = await tcpClient(reply);
    caller.write('hello');
    expect(await socks5Reply(peer)).toEqual({ code: 0, host: '127.0.0.1', port: caller.socket.localPort });
    expect(String(await peer.read(5))).toBe('HELLO');
  });
});

describe('traffic', () => {
  test('transforms change both directions, with every byte and the half-close', async () => {
    const proxy = await start({ stream: async () => ({ up: createGzip({ level: 1 }), down: createGunzip() }) });
    let first: Buffer;
    const target = await tcpServer((socket) => socket.once('data', (bytes) => (first = bytes)).pipe(socket));
    const peer = await socks5Connect(proxy, target);
    const sent = seededBytes('filter', 2_000_000);
    peer.socket.end(sent);
    expect([(await peer.rest()).equals(sent), peer.state, first.readUInt16BE()]).toEqual([true, 'end', 0x1f8b]);
  });

  test('a transform that stalls holds its source back', async () => {
    const up = new Transform({ transform() {} });
    const peer = await socks5Connect(await startFake({ stream: () => ({ up }) }), NAMED);
    const sent = Buffer.alloc(4_000_000);
    peer.write(sent);
    await eventually(() => expect(up.writableNeedDrain).toBe(true));
    for (let turn = 0; turn < 100; turn++) await new Promise(setImmediate);
    expect(up.writableLength).toBeLessThan(sent.length / 4);
  });

  test.each(['up', 'down'])('a transform that throws resets its connection: %s', async (side) => {
    const proxy = await start({ stream: () => ({ [side]: mapping(broken) }) });
    await expect(exchange(await socks5Connect(proxy, await tcpEcho()), 'x')).rejects.toThrow('ECONNRESET');
    expect(proxy.errors).toMatchObject([{ code: 'EEXTENSION' }]);
  });

  test('datagrams are judged, rewritten, changed and dropped, and a bad one costs only itself', async () => {
    const [echo, forbidden] = [await udpEcho(), await udpEcho()];
    const special = { drop: () => undefined, throw: broken, hang: never, huge: () => Buffer.alloc(70_000) };
    const proxy = await start({
      allow: ({ target }) => target.port !== forbidden.port,
      rewrite: ({ target }) => ({ 1: echo, 2: echo, 3: forbidden })[target.port],
      datagram: async ({ direction, data }) => (special[data] ?? (() => Buffer.from(`${data} ${direction}`)))(),
    });
    const { send, next } = await socks5Associate(proxy);
    for (const target of [forbidden, { ...NAMED, port: 3 }]) send('refused', target);
    for (const text of Object.keys(special)) send(text, echo);
    await eventually(() =>
      expect(proxy.errors.map(({ code }) => code).sort()).toEqual(['EBLOCKED', 'EBLOCKED', 'EEXTENSION', 'EEXTENSION']),
    );
    for (const target of [
      { host: echo.host, port: echo.port },
      { ...NAMED, port: 1 },
      { ...NAMED, port: 2 },
    ]) {
      send('a', target);
      expect(await next(15_000)).toEqual({ ...target, bytes: Buffer.from('a up down') });
    }
    expect([echo.inbox.length, forbidden.inbox.length]).toEqual([3, 0]);
  });

  test('datagrams go to no private address by default', async () => {
    const [proxy, echo] = [await start({ allowPrivate: undefined }), await udpEcho()];
    const { send } = await socks5Associate(proxy);
    for (const target of [echo, { ...NAMED, port: echo.port }]) send('a', target);
    await eventually(() => expect(proxy.errors).toMatchObject([{ code: 'EBLOCKED' }, { code: 'EBLOCKED' }]));
    expect(echo.inbox).toEqual([]);
  });

  test('at most 1 MiB of datagrams waits for a hook', async () => {
    const echo = await udpEcho();
    let held = 0;
    const proxy = await start({ datagram: ({ data }) => (data.length > 1 ? ++held && never() : data) });
    const { send, next } = await socks5Associate(proxy);
    for (let sent = 0; sent < 140; sent++) {
      send(Buffer.alloc(8000), echo);
      // Its echo shows that the one before it has been seen.
      send('a', echo);
      await next(15_000);
    }
    expect(held).toBe(Math.floor(2 ** 20 / (8000 + 1024)));
  });

  test('only a host that was sent to may answer', async () => {
    const [target, stranger] = [await udpPeer(), await udpPeer('127.0.0.2')];
    const { send, next } = await socks5Associate(await start());
    send('a', target);
    const relay = await target.next(15_000);
    await new Promise((sent) => stranger.socket.send('stranger', relay.port, relay.host, sent));
    target.send('answer', relay);
    expect(String((await next(15_000)).bytes)).toBe('answer');
  });
});
