// Racing and policy, on fake sockets and fake time: nothing here reaches a network.
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { fakeResolver, fakeSockets, later } from '../../test/helpers/fake-sockets.ts';
import { TargetPolicy } from '../routing/target-policy.ts';
import { Cancellation } from './cancellation.ts';
import { createDirect } from './direct.ts';

const [A1, A2, A3] = ['203.0.113.1', '203.0.113.2', '203.0.113.3'];
const [B1, B2] = ['2001:db8::1', '2001:db8::2'];
const policy = new TargetPolicy();
const permits = (address) => policy.permits(address, false);
const pass = (ms = 0) => vi.advanceTimersByTimeAsync(ms);

beforeEach(() => void vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] }));
afterEach(() => void vi.useRealTimers());

describe('connect', () => {
  /** `outcome` is the host that was reached, or the error's code. */
  function connecting(answers, { preferred = 4, host = 'a.test', port = 80, cancellation = undefined } = {}) {
    const sockets = fakeSockets();
    const outcome = createDirect(fakeResolver({ 'a.test': answers }, preferred), { sockets })
      .connect({ host, port }, { permits, cancellation })
      .then(
        (stream) => stream.remote.host,
        (error) => error.code,
      );
    return { ...sockets, outcome };
  }

  test('an IP address is dialled at once, without a timer', async () => {
    const { dials, outcome } = connecting({}, { host: A1 });
    expect(vi.getTimerCount()).toBe(0);
    dials[0].succeed();
    expect(await outcome).toBe(A1);
  });

  test.each([A1, 'a.test'])('port 0 of %s is refused without a dial', async (host) => {
    const { dials, outcome } = connecting({ 4: [A1] }, { host, port: 0 });
    expect([await outcome, dials]).toEqual(['ECONNREFUSED', []]);
  });

  test('a dead AAAA record does not keep a live A record from connecting', async () => {
    const { dials, outcome } = connecting({ 4: [A1], 6: [B1] }, { preferred: 6 });
    await pass(250);
    dials[1].succeed();
    expect(await outcome).toBe(A1);
    expect(dials[0].cancellation.reason).toBeDefined();
    expect(vi.getTimerCount()).toBe(0);
  });

  test('the only live address may take 400 ms', async () => {
    const { dials, dialled, outcome } = connecting({ 4: [A1], 6: [B1] });
    await pass(400);
    expect(dialled()).toEqual([A1, B1]);
    dials[0].succeed();
    expect(await outcome).toBe(A1);
  });

  test('families take turns, 250 ms apart or straight after a failure', async () => {
    const { dials, dialled } = connecting({ 4: [A1, A2, A3], 6: [B1, B2] });
    await pass(249);
    expect(dialled()).toEqual([A1]);
    await pass(1);
    dials[1].fail('ENETUNREACH');
    await pass();
    expect(dialled()).toEqual([A1, B1, A2]);
    await pass(500);
    expect(dialled()).toEqual([A1, B1, A2, B2, A3]);
  });

  test('an attempt that succeeds second is closed', async () => {
    const { dials, outcome } = connecting({ 4: [A1, A2] });
    await pass(250);
    for (const dial of dials) dial.succeed();
    expect(await outcome).toBe(A1);
    expect(dials.map(({ stream }) => stream.close.mock.calls.length)).toEqual([0, 1]);
  });

  test('the preferred family never waits for the other, which waits 50 ms for it', async () => {
    expect(connecting({ 4: [A1], 6: later() }).dialled()).toEqual([A1]);
    const { dialled } = connecting({ 4: later(), 6: [B1] });
    await pass(49);
    expect(dialled()).toEqual([]);
    await pass(1);
    expect(dialled()).toEqual([B1]);
  });

  test('an answer that comes after every attempt has failed is still tried', async () => {
    const aaaa = later();
    const { dials, outcome } = connecting({ 4: [A1], 6: aaaa });
    dials[0].fail('ECONNREFUSED');
    await pass(1000);
    aaaa.resolve([B1]);
    await pass();
    dials[1].succeed();
    expect(await outcome).toBe(B1);
  });

  test('at most eight addresses of a family are tried', async () => {
    const { dials } = connecting({ 4: Array.from({ length: 16 }, (_, i) => `203.0.113.${i}`) });
    await pass(10_000);
    expect(dials).toHaveLength(8);
  });

  test("a name without addresses fails with the lookup's own error, if it has one", async () => {
    expect(await connecting({}).outcome).toBe('ENOTFOUND');
    expect(await connecting({ 6: Promise.reject(Object.assign(new Error(), { code: 'ETIMEDOUT' })) }).outcome).toBe(
      'ETIMEDOUT',
    );
  });

  test('cancelling ends the attempts and the wait for an answer', async () => {
    const [cancellation, aaaa] = [new Cancellation(), later()];
    const { dials, outcome } = connecting({ 4: [A1, A2], 6: aaaa }, { cancellation });
    cancellation.cancel();
    aaaa.resolve([B1]);
    await pass(1000);
    expect(await outcome).toBe('ECANCELED');
    expect(dials.map((dial) => dial.cancellation.reason.code)).toEqual(['ECANCELED']);
  });

  test.each(['10.0.0.1', '169.254.169.254', '::ffff:10.0.0.1'])('%s is never dialled, by name or not', async (host) => {
    for (const { outcome, dials } of [connecting({}, { host }), connecting({ [host.includes(':') ? 6 : 4]: [host] })]) {
      expect([await outcome, dials]).toEqual(['EBLOCKED', []]);
    }
  });

  test('of mixed addresses only the public ones are dialled, and their failure is the one reported', async () => {
    const { dials, dialled, outcome } = connecting({ 4: ['10.0.0.1', A1], 6: ['::1'] });
    await pass();
    dials[0].fail('ECONNREFUSED');
    expect([await outcome, dialled()]).toEqual(['ECONNREFUSED', [A1]]);
  });

  test('a name that changes with each lookup is judged by what is dialled', async () => {
    const answers = [[A1], ['127.0.0.1']];
    const sockets = fakeSockets();
    const direct = createDirect(
      { preferred: 4, lookup: (_, family) => (family === 4 ? answers.shift() : []) },
      { sockets },
    );
    direct.connect({ host: 'a.test', port: 80 }, { permits });
    await expect(direct.connect({ host: 'a.test', port: 80 }, { permits })).rejects.toMatchObject({ code: 'EBLOCKED' });
    expect(sockets.dialled()).toEqual([A1]);
  });
});

describe('datagrams', () => {
  function opening(names = {}, { withoutIpv6 = false, judge = permits } = {}) {
    const sockets = fakeSockets({ withoutIpv6 });
    const conn = createDirect(fakeResolver(names), { sockets }).openPackets({ permits: judge });
    const onClose = vi.fn();
    conn.attach({ onPacket() {}, onClose });
    function send(text, host, port = 53) {
      const bytes = Buffer.from(text);
      const accepted = conn.send(bytes, { host, port });
      bytes.fill(0);
      return accepted;
    }
    return { ...sockets, conn, onClose, send };
  }

  test('a socket is bound on first use, and from then on addresses and known names leave at once', async () => {
    const { send, sent, bound } = opening({ 'a.test': { 4: [A2], 6: later() } });
    expect(bound).toEqual([]);
    send('1', A1);
    await pass();
    send('2', A1);
    send('3', 'a.test');
    expect(sent()).toEqual([`1 to ${A1}`, `2 to ${A1}`, `3 to ${A2}`]);
    expect(bound).toHaveLength(1);
  });

  test("a slow name's datagrams keep their order and hold up no others", async () => {
    const slow = later();
    const { send, sent } = opening({ 'slow.test': { 4: slow }, 'quick.test': { 4: Promise.resolve([A2]) } });
    send('1', 'slow.test');
    send('2', 'quick.test');
    send('3', 'slow.test');
    await pass();
    expect(sent()).toEqual([`2 to ${A2}`]);
    slow.resolve([A1]);
    await pass();
    send('4', 'slow.test');
    expect(sent().slice(1)).toEqual([`1 to ${A1}`, `3 to ${A1}`, `4 to ${A1}`]);
  });

  test('waiting datagrams and names are bounded, and a name that fails frees its room', async () => {
    const slow = later();
    const names = Object.fromEntries(Array.from({ length: 40 }, (_, i) => [`${i}.test`, { 4: slow }]));
    const { send, sent } = opening(names);
    expect(Object.keys(names).filter((name) => send('x', name))).toHaveLength(32);
    expect(Array.from({ length: 300 }).filter(() => send('x', '0.test'))).toHaveLength(256 - 32);
    slow.resolve([]);
    await pass();
    send('y', A1);
    await pass();
    expect(sent()).toEqual([`y to ${A1}`]);
  });

  test('refused targets get nothing, by address or by name', async () => {
    const { send, sent } = opening({
      'known.test': { 4: ['169.254.169.254'] },
      'new.test': { 6: Promise.resolve(['::ffff:10.0.0.1']) },
      'mixed.test': { 4: ['10.0.0.1', A1] },
    });
    expect([send('x', '10.0.0.1'), send('x', 'known.test'), send('x', A1, 0)]).toEqual([false, false, false]);
    send('x', 'new.test');
    send('y', 'mixed.test');
    await pass(100);
    expect(sent()).toEqual([`y to ${A1}`]);
  });

  test('each datagram is judged, also to a name that was permitted before', async () => {
    const { send } = opening({ 'a.test': { 4: [A1] } }, { judge: ({ port }) => port !== 9000 });
    expect(send('x', 'a.test')).toBe(true);
    await pass();
    expect([send('x', 'a.test', 9000), send('x', A1, 9000)]).toEqual([false, false]);
  });

  test('a flow stays with one address for as long as the name has it', async () => {
    const answers = {};
    const { send, sent } = opening({ 'a.test': answers });
    for (const hosts of [[A1, A2], [A2, A1], [A3]]) {
      answers[4] = hosts;
      send('x', 'a.test');
      await pass(30_000);
    }
    expect(sent()).toEqual([`x to ${A1}`, `x to ${A1}`, `x to ${A3}`]);
  });

  test('a failed bind costs only its own family, and is reported when there is no other', async () => {
    const [both, alone] = [opening({}, { withoutIpv6: true }), opening({}, { withoutIpv6: true })];
    both.send('1', B1);
    both.send('2', A1);
    alone.send('1', B1);
    await pass();
    expect([both.sent(), both.onClose.mock.calls]).toEqual([[`2 to ${A1}`], []]);
    expect(alone.onClose.mock.calls).toMatchObject([[{ code: 'EAFNOSUPPORT' }]]);
  });

  test('closing frees a socket that is still being bound', async () => {
    const { send, sent, conn, bound, onClose } = opening();
    send('x', A1);
    conn.close();
    await pass();
    expect(bound[0].close).toHaveBeenCalledOnce();
    expect([send('x', A1), sent(), onClose.mock.calls]).toEqual([false, [], []]);
  });
});

test('BIND refuses a peer that is private or unnamed', async () => {
  const direct = createDirect(fakeResolver({ 'a.test': { 4: ['10.0.0.1'] } }), { sockets: fakeSockets() });
  for (const host of ['10.0.0.1', 'a.test']) {
    await expect(direct.bind({ host, port: 0 }, { permits })).rejects.toMatchObject({ code: 'EBLOCKED' });
  }
  await expect(direct.bind({ host: '0.0.0.0', port: 0 }, {})).rejects.toThrow('must name the host');
});
