// What every carrier must do alike. The rows are in carriers.test.ts.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Counters } from '../../src/base/counters.ts';
import { carryDialer } from '../../src/carriers/index.ts';
import { Cancellation } from '../../src/net/cancellation.ts';
import { createDirect } from '../../src/net/direct.ts';
import { fakeResolver } from './fake-sockets.ts';
import { startChain, startHop } from './hops.ts';
import { eventually, memoryLog, seededBytes, sleep, tcpEcho, tcpServer, udpPeer, watch } from './net.ts';
import { socks5Connect } from './socks.ts';

const BOTH_WAYS = [
  ['application', 'target'],
  ['target', 'application'],
];

function readSlowly({ socket }) {
  socket.on('data', () => {
    socket.pause();
    setTimeout(() => socket.resume(), 1);
  });
}

/** Writes until a write is not taken, and returns how many bytes that was. */
async function fill({ socket }, most) {
  const chunk = Buffer.alloc(1 << 20);
  let sent = 0;
  for (let isTaken = true; isTaken && sent < most; sent += chunk.length) {
    const written = new Promise((done) => socket.write(chunk, () => done(true)));
    isTaken = await Promise.race([written, sleep(150, false)]);
  }
  return sent;
}

/**
 * `carriers()` is called inside each test, and returns the lists `{server, client}`, from the wire inwards.
 * `halfClose: false` is for a carrier whose end closes both ways, and `overUdp` for one that dials no TCP.
 */
export function carrierSuite({ name, carriers, halfClose = true, overUdp = false }) {
  async function startProxy(kind = 'shadowsocks', more = {}) {
    const { server, client } = await carriers();
    const { outbound } = await startHop(kind, { carriers: server });
    return (await startChain([{ ...outbound, carriers: client, ...more }])).proxy;
  }

  async function connect(proxy) {
    const accepted = [];
    const application = await socks5Connect(proxy, await tcpServer((socket) => accepted.push(watch(socket))));
    await eventually(() => expect(accepted).toHaveLength(1));
    return { application, target: accepted[0] };
  }

  async function exchange({ application, target }, length) {
    const [up, down] = [seededBytes('up', length), seededBytes('down', length)];
    application.write(up);
    target.write(down);
    expect([(await target.read(length)).equals(up), (await application.read(length)).equals(down)]).toEqual([
      true,
      true,
    ]);
  }

  describe(name, () => {
    test('the target speaks first, and then slow readers get their own bytes, both ways at once', async () => {
      const ends = await connect(await startProxy());
      ends.target.write('220 ready');
      expect(String(await ends.application.read(9))).toBe('220 ready');
      for (const end of Object.values(ends)) readSlowly(end);
      await exchange(ends, 1_000_000);
    });

    test('a reader that stops holds the writer back, which goes on later', async () => {
      const ends = Object.values(await connect(await startProxy()));
      const most = 100 << 20;
      for (const { socket } of ends) socket.pause();
      const sent = await Promise.all(ends.map((end) => fill(end, most)));
      expect(Math.max(...sent)).toBeLessThan(most);
      for (const { socket } of ends) socket.resume();
      await eventually(() => expect(ends.map(({ unread }) => unread)).toEqual(sent.toReversed()), 30_000);
    });

    test(`an end follows the data${halfClose ? ', and leaves the other way open' : ''}`, async () => {
      const proxy = await startProxy();
      for (const [first, second] of BOTH_WAYS) {
        const ends = await connect(proxy);
        const [question, answer] = [seededBytes('question', 200_000), seededBytes('answer', 300_000)];
        ends[first].socket.end(question);
        expect([(await ends[second].rest()).equals(question), ends[second].state]).toEqual([true, 'end']);
        if (!halfClose) continue;
        ends[second].socket.end(answer);
        expect([(await ends[first].rest()).equals(answer), ends[first].state]).toEqual([true, 'end']);
      }
    });

    test('an abort arrives as a reset', async () => {
      const proxy = await startProxy();
      for (const [first, second] of BOTH_WAYS) {
        const ends = await connect(proxy);
        await exchange(ends, 1000);
        ends[first].socket.resetAndDestroy();
        await ends[second].rest();
        expect(ends[second].state).toBe('ECONNRESET');
      }
    });

    test('a dial to a silent server can be given up, and leaves no connection', async () => {
      const accepted = [];
      const silent = await (overUdp ? udpPeer() : tcpServer((socket) => accepted.push(watch(socket))));
      const server = { host: silent.host, port: silent.port };
      const context = { log: memoryLog(), counters: new Counters(), readFile: readFileSync, server };
      const direct = createDirect(fakeResolver({}));
      const { via, layers } = await carryDialer((await carriers()).client, { ...context, via: direct });
      for (const layer of layers) layer.start?.();
      const cancellation = new Cancellation();
      const dial = via.connect(server, { cancellation }).catch((error) => error);
      await eventually(() => expect(overUdp ? silent.inbox : accepted).not.toHaveLength(0));
      cancellation.cancel();
      const result = await dial;
      // A carrier that waits for no answer has handed its stream over by now.
      if (result instanceof Error) expect(result).toBe(cancellation.reason);
      else result.abort();
      for (const layer of layers) layer.close?.();
      await eventually(() => expect(accepted.filter(({ state }) => state === 'open')).toEqual([]));
    });

    test('a shaped session rides it', async () => {
      const proxy = await startProxy('shadowsocks', { shape: 'constant:4mbit' });
      const both = await Promise.all([connect(proxy), connect(proxy)]);
      await Promise.all(both.map((ends) => exchange(ends, 10_000)));
    });

    test('so does SOCKS5, whose sides take turns', async () => {
      const application = await socks5Connect(await startProxy('socks5'), await tcpEcho());
      application.write('ping');
      expect(String(await application.read(4))).toBe('ping');
    });
  });
}
