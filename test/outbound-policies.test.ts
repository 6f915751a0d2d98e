import { describe, expect, test } from 'vitest';
import { Cancellation } from '../src/net/cancellation.ts';
import { dataPath } from '../src/net/core.ts';
import { NetError } from '../src/net/errors.ts';
import { withDialPolicy } from '../src/routing/outbounds/dial-policy.ts';
import { eventually, seededBytes, sleep, tcpEcho, tcpServer, udpEcho, watch } from './helpers/net.ts';
import { ask, clientWith } from './helpers/outbounds.ts';
import { CONNECT, socks5Ask, socks5Associate, socks5Connect } from './helpers/socks.ts';

const direct = (options) => clientWith({ out: { type: 'direct', ...options } });

describe('block', () => {
  test('refuses', async () => {
    const [client, target] = [await clientWith({ out: { type: 'block' } }), await tcpEcho()];
    expect((await socks5Ask(client.proxy, CONNECT, target)).reply.code).toBe(2);
    expect(target.connections).toEqual([]);
  });

  test('hangs until the client ends', async () => {
    const [client, target] = [await clientWith({ out: { type: 'block', mode: 'hang' } }), await tcpEcho()];
    const app = await ask(client, target);
    await sleep(100);
    expect(app.state).toBe('open');
    app.socket.end(Buffer.alloc(4_000_000));
    expect([String(await app.rest()), app.state, target.connections]).toEqual(['', 'end', []]);
  });

  test.each(['failover', 'round-robin'])('swallows datagrams, which %s does not send elsewhere', async (type) => {
    const client = await clientWith({ out: { type, of: ['block', 'direct'], check: { timeout: '10ms' } } });
    const [app, echo] = [await socks5Associate(client.proxy), await udpEcho()];
    for (let i = 0; i < 10; i++) {
      app.send('ping', echo);
      await sleep(20);
    }
    expect(echo.inbox).toEqual([]);
  });
});

describe('dial', () => {
  const TARGET = { host: 'target.test', port: 1 };
  const refuse = (code) => () => Promise.reject(new NetError(code, 'failed'));
  const hang = ({ cancellation }) => new Promise((_, reject) => cancellation.onCancel(reject));

  function dialling(behave, policy, cancellation?) {
    const starts = [];
    const connect = (_target, options) => {
      starts.push(performance.now());
      return behave(options);
    };
    return { starts, result: withDialPolicy({ connect }, policy).connect(TARGET, { cancellation }) };
  }

  test('each attempt has the timeout', async () => {
    const { starts, result } = dialling(hang, { timeout: '20ms', attempts: 3, interval: '1ms' });
    await expect(result).rejects.toMatchObject({ code: 'ETIMEDOUT' });
    expect(starts).toHaveLength(3);
  });

  test('attempts keep the interval', async () => {
    const { starts, result } = dialling(refuse('ECONNREFUSED'), { attempts: 3, interval: '50ms' });
    await expect(result).rejects.toMatchObject({ code: 'ECONNREFUSED' });
    expect(starts[2] - starts[0]).toBeGreaterThan(90);
  });

  test('a refusal by policy, or a client that has gone, ends them', async () => {
    const blocked = dialling(refuse('EBLOCKED'), { attempts: 3 });
    await expect(blocked.result).rejects.toMatchObject({ code: 'EBLOCKED' });
    const cancellation = new Cancellation();
    const left = dialling(refuse('ECONNREFUSED'), { attempts: 3, interval: '1h' }, cancellation);
    await sleep(10);
    cancellation.cancel();
    await expect(left.result).rejects.toMatchObject({ code: 'ECANCELED' });
    expect([blocked.starts.length, left.starts.length]).toEqual([1, 1]);
  });
});

describe('resend', () => {
  /** Treats its first connection with `first`, and echoes on the others. */
  async function secondTime(first) {
    const target = await tcpServer((socket) => (target.connections.length === 0 ? first(socket) : socket.pipe(socket)));
    return target;
  }
  const ignore = (socket) => socket.resume();

  test.each([
    ['silence', ignore],
    ['a reset', (socket) => socket.once('data', () => socket.resetAndDestroy())],
  ])('repeats the opening bytes and the end after %s', async (_name, first) => {
    const [client, target] = [await direct({ dial: { resend: '1s' } }), await secondTime(first)];
    const app = await socks5Connect(client.proxy, target);
    const bytes = seededBytes('opening', 50_000);
    app.write(bytes.subarray(0, 10));
    await sleep(5);
    app.socket.end(bytes.subarray(10));
    expect((await app.rest()).equals(bytes)).toBe(true);
    expect(target.connections).toHaveLength(2);
  });

  test('happens as often as there are attempts, and the last connection stays', async () => {
    const client = await direct({ dial: { resend: '100ms', attempts: 2 } });
    const peers = [];
    const app = await ask(client, await tcpServer((socket) => peers.push(watch(socket))));
    await eventually(() => expect(peers).toHaveLength(3));
    await sleep(300);
    expect(peers).toHaveLength(3);
    expect(String(await peers[2].read(4))).toBe('who?');
    peers[2].write('late');
    expect(String(await app.read(4))).toBe('late');
  });

  test.each([
    ['by default', {}, ignore, 4],
    ['after an answer', { resend: '500ms' }, (socket) => socket.resume().write('hello'), 4],
    ['beyond the buffer', { resend: '500ms' }, ignore, 1_000_000],
    ['before the client has spoken', { resend: '10ms' }, ignore, 0],
  ])('does not happen %s', async (_name, dial, first, size) => {
    const [client, target] = [await direct({ dial }), await secondTime(first)];
    const app = await socks5Connect(client.proxy, target);
    app.write(Buffer.alloc(size));
    await sleep(800);
    expect([target.connections.length, app.state]).toEqual([1, 'open']);
  });
});

describe('idle', () => {
  async function connected(idle) {
    const peers = [];
    const target = await tcpServer((socket) => peers.push(watch(socket)));
    const app = await socks5Connect((await direct({ idle })).proxy, target);
    await eventually(() => expect(peers).toHaveLength(1));
    return { app, far: peers[0] };
  }

  test('both: bytes either way keep a connection, and silence resets it', async () => {
    const { app, far } = await connected({ both: '1s' });
    for (const [from, to] of [
      [app, far],
      [far, app],
    ]) {
      for (let i = 0; i < 12; i++) {
        from.write('x');
        await to.read(1);
        await sleep(100);
      }
    }
    await Promise.all([app.rest(), far.rest()]);
    expect([app.state, far.state]).toEqual(['ECONNRESET', 'ECONNRESET']);
  });

  test.each([
    ['uplink', 'far', 'app'],
    ['downlink', 'app', 'far'],
  ])('%s applies once the %s side has ended, and not otherwise', async (phase, ender, other) => {
    const [limited, free] = [await connected({ [phase]: '50ms' }), await connected({ [phase]: '50ms' })];
    free[other].socket.end();
    await sleep(200);
    expect(limited[ender].state).toBe('open');
    limited[ender].socket.end();
    await limited[ender].rest();
    expect(limited[ender].state).toBe('ECONNRESET');
    free[ender].write('still');
    expect(String(await free[other].read(5))).toBe('still');
  });
});

describe('socket', () => {
  test.runIf(dataPath.name === 'portable').each([{ mark: 1 }, { interface: 'lo' }])(
    '%j needs the core',
    async (socket) => {
      await expect(direct({ socket })).rejects.toMatchObject({
        message: expect.stringContaining('needs the native core'),
        path: ['outbounds', 'out', 'socket', ...Object.keys(socket)],
      });
    },
  );

  test.runIf(dataPath.name === 'portable')('fastOpen and mptcp stay off without it, and say so', async () => {
    const client = await direct({ socket: { fastOpen: true, mptcp: true } });
    expect(client.log.lines.map(({ message }) => message)).toEqual(
      expect.arrayContaining(['mptcp stays off', 'fastOpen stays off']),
    );
    expect(String(await (await ask(client, await tcpEcho())).read(4))).toBe('who?');
  });

  test.each([
    { keepAlive: '10ms' },
    { keepAlive: '1d' },
    { sourceIpv4: '0.0.0.0' },
    { sourceIpv6: '::ffff:127.0.0.1' },
  ])('%j is refused', async (socket) => {
    await expect(direct({ socket })).rejects.toMatchObject({
      path: ['outbounds', 'out', 'socket', ...Object.keys(socket)],
    });
  });
});
