// All that lies around a protocol, in memory: wires, a router whose every target echoes, and a server's context.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Counters } from '../src/base/counters.ts';
import { carryInbound } from '../src/carriers/index.ts';
import { sessionAcceptor } from '../src/engine/sessions.ts';
import { formatAddress } from '../src/net/address.ts';
import { NetError } from '../src/net/errors.ts';
import { streamPair } from '../src/net/pipe.ts';
import { IGNORE, Stream } from '../src/net/stream.ts';
import { createInbound } from '../src/protocols/index.ts';
import { reportStray } from './campaign.ts';
import { lend } from './mutate.ts';
import { silentLog } from './target.ts';

export const PEER = { host: '127.0.0.1', port: 40_000 };
export const TARGET = { host: 'target.test', port: 443 };

/** The product turns what a parser throws into an abort, so that is where a slip shows. */
export function vet(error): void {
  const isSlip = [TypeError, RangeError, ReferenceError, SyntaxError, URIError].some((kind) => error instanceof kind);
  if (isSlip) reportStray(error);
}

const { abort } = Stream.prototype;
Stream.prototype.abort = function (error) {
  vet(error);
  abort.call(this, error);
};

let activity = 0;

/** Waits until nothing has moved for some turns of the event loop. */
export async function settle(turns = 3): Promise<void> {
  for (let quiet = 0, seen = activity; quiet < turns; seen = activity) {
    await nextTurn();
    quiet = seen === activity ? quiet + 1 : 0;
  }
}

/** A socket. What is written to it gathers in `sent`. */
export class Wire extends Stream {
  readonly sent: Buffer[] = [];

  receive(bytes: Buffer): void {
    activity++;
    lend(bytes, (borrowed) => this.deliver(borrowed));
  }

  finish(): void {
    this.deliverEnd();
  }

  protected send(bytes: Buffer): boolean {
    activity++;
    this.sent.push(Buffer.from(bytes));
    return true;
  }

  protected sendEnd(): void {
    this.endSent();
  }

  protected setReading(): void {
    activity++;
  }

  protected release(): void {}
}

function echoingRouter(counters: Counters, seen) {
  return {
    carriesPackets: true,
    counters,
    wantsName: () => false,
    async connect({ target }) {
      activity++;
      const flow = { target: formatAddress(target), data: '' };
      seen.flows.push(flow);
      const [near, far] = streamPair();
      function onData(bytes) {
        activity++;
        flow.data += bytes.toString('latin1');
        far.write(bytes);
      }
      far.attach({ ...IGNORE, onData, onEnd: () => far.end() });
      far.resume();
      return near;
    },
    bind: () => Promise.reject(new NetError('EBLOCKED', 'nothing listens here')),
    findMapping: () => undefined,
    openMapping: (_id, _origin, client) => ({
      client,
      tally: counters.tallies.of(undefined, PEER.host),
      send(bytes, target) {
        seen.datagrams.push(`${formatAddress(target)} ${bytes.toString('latin1')}`);
        client.reply(Buffer.from(bytes), target);
      },
      close() {},
    }),
    openTab: () => ({ rate: 0, speed: { up: Infinity, down: Infinity }, all: new Set(), charge() {}, close() {} }),
  };
}

const HTTP_DISGUISE = 'GET / HTTP/1.1\nHost: a.test\n----\nHTTP/1.1 200 OK\n====\n';
export const baseContext = () => ({
  log: silentLog,
  counters: new Counters(),
  readFile: () => Buffer.from(HTTP_DISGUISE),
});

/** A real inbound. It has no memory of replays, since one input is shown to it twice. */
export async function openServer({ carriers = [], ...options }) {
  const base = baseContext();
  const seen = { flows: [], datagrams: [] };
  const router = echoingRouter(base.counters, seen);
  const yes = () => true;
  const replays = {
    ...{ admitStream: yes, admitNonce: yes, admitIv: yes, admitPacket: yes, datagramSalts: { add: yes } },
    isReflected: () => false,
    newServerSalt: ({ secret }) => Buffer.alloc(secret.method.keyBytes, ++activity),
  };
  const sessions = async (terms) => sessionAcceptor(terms, router);
  const context = { ...base, router, replays, sessions, links: async () => () => {} };
  const protocol = await createInbound({ listen: '127.0.0.1:0', carriers, ...options }, context);
  const inbound = await carryInbound(carriers, protocol, context);
  return {
    inbound,
    router,
    /** What has reached the router since the last call. */
    take: () => ({ flows: seen.flows.splice(0), datagrams: seen.datagrams.splice(0) }),
    accept(): Wire {
      const wire = new Wire();
      const arrival = { source: PEER, local: PEER, admit() {}, dismiss() {} };
      inbound.acceptStream(wire, arrival).catch((error) => wire.abort(error));
      return wire;
    },
  };
}

export type Server = Awaited<ReturnType<typeof openServer>>;
