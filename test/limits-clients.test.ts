import { describe, expect, test } from 'vitest';
import { stoppedClock } from './helpers/clock.ts';
import { ANN, BOB, expectEchoes, limitedProxy, PLACES } from './helpers/limits.ts';
import { tcpClient, tcpEcho, udpEcho } from './helpers/net.ts';

const from = (n) => ({ localAddress: `127.0.0.${n}` });
const REFUSED = 2;

async function expectReset(peer) {
  await peer.rest();
  expect(peer.state).toBe('ECONNRESET');
}

describe.each(PLACES)('for a %s', (kind, place) => {
  test('a new connection closes the least recently active one', async () => {
    const [{ connect }, echo] = [await limitedProxy(place({ connections: 2 })), await tcpEcho()];
    const [first, second] = [await connect(echo), await connect(echo)];
    await expectEchoes(first);
    const third = await connect(echo);
    await expectReset(second);
    third.socket.end();
    await third.rest();
    for (const peer of [await connect(echo), first]) await expectEchoes(peer);
  });

  test('a new limit on connections keeps the most recently active', async () => {
    const [{ connect, change }, echo] = [await limitedProxy(), await tcpEcho()];
    const [first, second, third] = [await connect(echo), await connect(echo), await connect(echo)];
    await expectEchoes(second);
    await change(place({ connections: 1 }));
    for (const peer of [first, third]) await expectReset(peer);
    await expectEchoes(second);
  });

  test('an address counts until a period after its last byte', async () => {
    const pass = stoppedClock();
    const { connect, ask, change } = await limitedProxy(place({ addresses: { count: 1, period: '10s' } }));
    const echo = await tcpEcho();
    const first = await connect(echo, from(2));
    pass(9000);
    await expectEchoes(first);
    pass(9000);
    await change(place({ addresses: { count: 1, period: '10s' } }));
    expect([await ask(echo, from(3)), await ask(echo, from(4))]).toEqual([REFUSED, REFUSED]);
    pass(1000);
    await expectEchoes(await connect(echo, from(3)));
    first.write('back');
    await expectReset(first);
  });

  test('one address too many locks everybody out, for a time that attempts do not extend', async () => {
    const pass = stoppedClock();
    const { connect, ask, engine } = await limitedProxy(
      place({ addresses: { count: 2, period: '1h', lockout: '5s' } }),
    );
    const echo = await tcpEcho();
    const peers = [await connect(echo, from(2)), await connect(echo, from(3)), await connect(echo, from(2))];
    expect(await ask(echo, from(4))).toBe(REFUSED);
    for (const peer of peers) await expectReset(peer);
    pass(4999);
    expect(await ask(echo, from(2))).toBe(REFUSED);
    pass(1);
    expect(await ask(echo, from(4))).toBe(0);
    const lines = engine.log.lines.filter(({ message }) => message.startsWith('locked out'));
    expect(lines).toEqual([expect.objectContaining({ level: 'warn', [kind]: expect.any(String) })]);
  });

  test('a new limit on addresses keeps the most recent, and locks nobody out', async () => {
    const [{ connect, change }, echo] = [await limitedProxy(), await tcpEcho()];
    const [first, second] = [await connect(echo, from(2)), await connect(echo, from(3))];
    await expectEchoes(first);
    await change(place({ addresses: { count: 1, period: '1h', lockout: '1h' } }));
    await expectReset(second);
    await expectEchoes(first);
  });

  test('ban beats allow, and both end live connections and refuse new ones', async () => {
    const [{ connect, change, ask }, echo] = [await limitedProxy(), await tcpEcho()];
    const [allowed, banned, outside] = await Promise.all([2, 3, 4].map((n) => connect(echo, from(n))));
    await change(place({ allow: ['127.0.0.2/31'], ban: ['127.0.0.3'] }));
    for (const peer of [banned, outside]) await expectReset(peer);
    for (const peer of [allowed, await connect(echo, from(2))]) await expectEchoes(peer);
    for (const n of [3, 4]) {
      // Only a key's lists have to wait for the handshake.
      if (kind === 'key') expect(await ask(echo, from(n))).toBe(REFUSED);
      else await expect(ask(echo, from(n))).rejects.toThrow('ECONNRESET');
    }
  });
});

test("a range's lists concern only its own clients, and a stranger uses up no address", async () => {
  const sources = [{ source: ['127.0.0.3'], allow: [] }];
  const { connect, engine } = await limitedProxy({ sources, inbound: { addresses: { count: 1, period: '1h' } } });
  const stranger = await tcpClient(engine.address('proxy'), from(4));
  stranger.write(Buffer.of(5, 1, 0));
  await stranger.read(2);
  await expectEchoes(await connect(await tcpEcho(), from(2)));
});

test('a mapping does not count as a connection', async () => {
  const { connect, associate } = await limitedProxy({ key: { connections: 1 } });
  const [peer, udp] = [await connect(await tcpEcho()), await associate()];
  udp.send(Buffer.from('ping'), await udpEcho());
  await udp.next();
  await expectEchoes(peer);
});

test.each([
  ['deleted', [BOB]],
  ['given a new password', [{ ...ANN, password: 'new' }, BOB]],
])('a key that is %s loses TCP and UDP at once, and another key goes on', async (_, users) => {
  const [{ connect, associate, change }, echo, target] = [await limitedProxy(), await tcpEcho(), await udpEcho()];
  const [ann, bob] = [await connect(echo), await connect(echo, { user: BOB })];
  const [annUdp, bobUdp] = [await associate(), await associate({ user: BOB })];
  annUdp.send(Buffer.from('before'), target);
  await annUdp.next();
  await change({ users });
  await expectReset(ann);
  target.send('late', target.inbox[0]);
  annUdp.send(Buffer.from('after'), target);
  bobUdp.send(Buffer.from('bob'), target);
  await Promise.all([bobUdp.next(), expectEchoes(bob)]);
  expect([target.inbox.map(({ bytes }) => String(bytes)), annUdp.udp.inbox]).toEqual([['before', 'bob'], []]);
});
