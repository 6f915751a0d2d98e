// What every outbound must do alike, alone and over every other.
import { describe, expect, test } from 'vitest';
import { HOPS, startChain, startHop } from './helpers/hops.ts';
import { eventually, seededBytes, sleep, tcpEcho, tcpServer, udpEcho, udpPeer, watch } from './helpers/net.ts';
import { ASSOCIATE, recordingResolver, socks5Ask, socks5Associate, socks5Connect } from './helpers/socks.ts';

const KINDS = Object.keys(HOPS);

describe.each(KINDS)('%s', (kind) => {
  const startProxy = async () => (await startChain([(await startHop(kind)).outbound])).proxy;

  async function ends() {
    const accepted = [];
    const server = await tcpServer((socket) => accepted.push(watch(socket)));
    const application = await socks5Connect(await startProxy(), server);
    await eventually(() => expect(accepted).toHaveLength(1));
    return { application, target: accepted[0] };
  }

  describe.each([
    ['application', 'target'],
    ['target', 'application'],
  ])('from the %s to the %s', (first, second) => {
    test('an end follows the data, and a late answer to a slow reader arrives whole', async () => {
      const both = await ends();
      const [question, answer] = [seededBytes('question', 1_000_000), seededBytes('answer', 12_000_000)];
      both[first].socket.end(question);
      expect((await both[second].rest()).equals(question)).toBe(true);
      both[first].socket.on('data', () => {
        both[first].socket.pause();
        setTimeout(() => both[first].socket.resume(), 1);
      });
      await sleep(50);
      both[second].socket.end(answer);
      expect((await both[first].rest()).equals(answer)).toBe(true);
      expect([both.application.state, both.target.state]).toEqual(['end', 'end']);
    });

    test('a reset arrives as a reset', async () => {
      const both = await ends();
      both[first].write(seededBytes('part', 100_000));
      await both[second].read(100_000);
      both[first].socket.resetAndDestroy();
      await both[second].rest();
      expect(both[second].state).toBe('ECONNRESET');
    });

    test('a reader that stops holds the writer back', async () => {
      const both = await ends();
      const [chunk, most] = [Buffer.alloc(1 << 20), 150];
      both[second].socket.pause();
      let sent = 0;
      for (let isTaken = true; isTaken && sent < most; sent++) {
        const written = new Promise((done) => both[first].socket.write(chunk, () => done(true)));
        isTaken = await Promise.race([written, sleep(300, false)]);
      }
      expect(sent).toBeLessThan(most);
      both[second].socket.resume();
      await eventually(() => expect(both[second].unread).toBe(sent * chunk.length));
    });
  });

  if (HOPS[kind].hasUdp || HOPS[kind].hasFrames) {
    test('datagrams of every size pass, full cone, to both families', async () => {
      const app = await socks5Associate(await startProxy());
      const [echo, echo6, stranger] = [await udpEcho(), await udpEcho('::1'), await udpPeer()];
      for (const { host, port } of [echo, echo6]) {
        for (const size of [0, 1472, 8000, 60_000]) {
          const bytes = seededBytes(size, size);
          app.send(bytes, { host, port });
          const reply = await app.next();
          expect({ ...reply, bytes: reply.bytes.equals(bytes) }).toEqual({ bytes: true, host, port });
        }
      }
      stranger.send('hello', echo.inbox[0]);
      expect(await app.next()).toEqual({ bytes: Buffer.from('hello'), host: stranger.host, port: stranger.port });
    });
  }

  test.each(KINDS)('over %s, with UDP only where both carry it', async (below) => {
    const resolvers = [recordingResolver(), recordingResolver(), recordingResolver()];
    const first = await startHop(below, {}, { resolver: resolvers[1] });
    const second = await startHop(kind, {}, { resolver: resolvers[2] });
    const named = { ...second.outbound, server: `localhost:${second.address.port}` };
    const { proxy } = await startChain([first.outbound, named], { resolver: resolvers[0] });

    const app = await socks5Connect(proxy, { host: 'target.test', port: (await tcpEcho()).port });
    const bytes = seededBytes('chain', 300_000);
    app.socket.end(bytes);
    expect((await app.rest()).equals(bytes)).toBe(true);

    const echo = await udpEcho();
    if (HOPS[kind].hasFrames || (HOPS[kind].hasUdp && (HOPS[below].hasUdp || HOPS[below].hasFrames))) {
      const association = await socks5Associate(proxy);
      association.send('ping', { host: 'target.test', port: echo.port });
      expect(String((await association.next()).bytes)).toBe('ping');
    } else expect((await socks5Ask(proxy, ASSOCIATE, echo)).reply.code).toBe(7);
    // Each name was resolved by the hop before it alone, so none was passed over.
    expect(resolvers.map(({ asked }) => [...asked])).toEqual([[], ['localhost'], ['target.test']]);
  });
});
