// The probes of Alice et al., "How China Detects and Blocks Shadowsocks" (IMC 2020, section 3.2), under their names
// there, with reflections and datagrams added. They go to loopback alone: a subject has a port, and no host.
import { randomBytes, randomInt } from 'node:crypto';
import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Address, encodeAddress } from '../net/address.ts';

export const LOOPBACK = '127.0.0.1';
/** How long a loaded machine may take over what should happen at once. */
const PATIENCE_MS = 10_000;
const TIMER_SLACK_MS = 20;
const LINGER_MS = 200;
/** Long enough that every byte which a family changes is there. */
const PAYLOAD_BYTES = 100;

const NR1_LENGTHS = [8, 12, 16, 22, 33, 41, 49].flatMap((length) => [length - 1, length, length + 1]);
const NR2_LENGTHS = [221, 221, 221, 221];
const CHANGED_BYTES: Record<string, readonly number[]> = {
  'R1: an identical replay': [],
  'R2: a replay with byte 0 changed': [0],
  'R3: a replay with bytes 0-7 and 62-63 changed': [0, 1, 2, 3, 4, 5, 6, 7, 62, 63],
  'R4: a replay with byte 16 changed': [16],
  'R5: a replay with bytes 6 and 16 changed': [6, 16],
};

/** `silence` is no byte, and for TCP a clean close no sooner than the deadline. The rest give a server away. */
export type Reaction = 'silence' | 'answered' | 'relayed' | 'closed early' | 'reset' | 'left open';

export interface ProbeFamily {
  readonly name: string;
  readonly probes: number;
  readonly reactions: Partial<Record<Reaction, number>>;
  /** Every probe met silence. */
  readonly passed: boolean;
}

/** Makes what a rightful client would send. */
export interface Sealer {
  request(target: Address, data: Buffer): Buffer;
  datagram(target: Address, data: Buffer): Buffer;
}

export interface Subject {
  /** For TCP and UDP. */
  readonly port: number;
  /** When it closes a connection that has not authenticated. */
  readonly deadlineMs: number;
  readonly sealers: readonly Sealer[];
}

function changed(bytes: Buffer, positions: readonly number[]): Buffer {
  const copy = Buffer.from(bytes);
  for (const at of positions) copy.writeUInt8(copy.readUInt8(at) ^ randomInt(1, 256), at);
  return copy;
}

/** Without a control that gets through, a dead server would pass. */
const unanswered = (what: string): Error => new Error(`the probed server did not answer a valid ${what}`);

function sendOverTcp({ port, deadlineMs }: Subject, probe: Buffer): Promise<Reaction> {
  const startedAt = performance.now();
  const socket = connect({ host: LOOPBACK, port, timeout: deadlineMs + PATIENCE_MS });
  socket.write(probe);
  return new Promise<Reaction>((resolve) => {
    socket.on('data', () => resolve('answered'));
    socket.on('error', () => resolve('reset'));
    socket.on('timeout', () => resolve('left open'));
    socket.on('end', () =>
      resolve(performance.now() - startedAt < deadlineMs - TIMER_SLACK_MS ? 'closed early' : 'silence'),
    );
  }).finally(() => socket.destroy());
}

function exchange({ port }: Subject, request: Buffer): Promise<Buffer> {
  const socket = connect({ host: LOOPBACK, port, timeout: PATIENCE_MS });
  const pieces: Buffer[] = [];
  socket.write(request);
  socket.on('data', (piece) => pieces.push(piece));
  for (const event of ['timeout', 'error']) socket.on(event, () => socket.destroy());
  return new Promise((resolve, reject) =>
    socket.on('close', () => (pieces.length > 0 ? resolve(Buffer.concat(pieces)) : reject(unanswered('request')))),
  );
}

type Derive = (request: Buffer, reply: Buffer) => Buffer;

/** Records a rightful connection to a target of its own, and sends what `derive` makes of it. */
async function replayOverTcp(subject: Subject, sealer: Sealer, derive: Derive): Promise<Reaction> {
  const visits: Socket[] = [];
  const site = createServer((socket) => {
    visits.push(socket.on('error', () => {}).resume());
    // Read as a request, this reply leads here again.
    socket.end(Buffer.concat([encodeAddress(target), randomBytes(PAYLOAD_BYTES)]));
  });
  await once(site.listen(0, LOOPBACK), 'listening');
  const target = { host: LOOPBACK, port: (site.address() as AddressInfo).port };
  try {
    const request = sealer.request(target, randomBytes(PAYLOAD_BYTES));
    const reaction = await sendOverTcp(subject, derive(request, await exchange(subject, request)));
    return visits.length > 1 ? 'relayed' : reaction;
  } finally {
    for (const socket of visits) socket.destroy();
    site.close();
  }
}

async function replayOverUdp({ port }: Subject, sealer: Sealer, derive: Derive): Promise<Reaction> {
  const open = (): UdpSocket => createSocket('udp4').bind(0, LOOPBACK);
  const [site, client, prober] = [open(), open(), open()];
  let [visits, answered] = [0, false];
  site.on('message', (bytes, from) => {
    visits++;
    site.send(bytes, from.port, LOOPBACK);
  });
  prober.on('message', () => {
    answered = true;
  });
  async function rightful(): Promise<[Buffer, Buffer]> {
    const request = sealer.datagram({ host: LOOPBACK, port: site.address().port }, randomBytes(PAYLOAD_BYTES));
    client.send(request, port, LOOPBACK);
    const [reply] = await once(client, 'message', { signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
      throw unanswered('datagram');
    });
    return [request, reply];
  }
  try {
    await Promise.all([site, client, prober].map((socket) => once(socket, 'listening')));
    const probe = derive(...(await rightful()));
    await new Promise((sent) => prober.send(probe, port, LOOPBACK, sent));
    // Once a later datagram has been answered, the server has read the probe.
    await rightful();
    await sleep(LINGER_MS);
    return visits > 2 ? 'relayed' : answered ? 'answered' : 'silence';
  } finally {
    for (const socket of [site, client, prober]) socket.close();
  }
}

async function tally(name: string, probes: readonly Promise<Reaction>[]): Promise<ProbeFamily> {
  const reactions: ProbeFamily['reactions'] = {};
  for (const reaction of await Promise.all(probes)) reactions[reaction] = (reactions[reaction] ?? 0) + 1;
  return { name, probes: probes.length, reactions, passed: reactions.silence === probes.length };
}

/** Sends all probes at once, so it takes little longer than the subject's deadline. */
export function sendProbes(subject: Subject): Promise<ProbeFamily[]> {
  const random = (lengths: number[]) => lengths.map((length) => sendOverTcp(subject, randomBytes(length)));
  const tcp = (derive: Derive) => subject.sealers.map((sealer) => replayOverTcp(subject, sealer, derive));
  const udp = (derive: Derive) => subject.sealers.map((sealer) => replayOverUdp(subject, sealer, derive));
  const families = {
    'NR1: 7 to 50 random bytes': random(NR1_LENGTHS),
    'NR2: 221 random bytes': random(NR2_LENGTHS),
    ...Object.fromEntries(Object.entries(CHANGED_BYTES).map(([name, at]) => [name, tcp((sent) => changed(sent, at))])),
    'A reply sent back as a request': tcp((_, reply) => reply),
    'A replayed datagram': udp((sent) => sent),
    'A datagram with byte 0 changed': udp((sent) => changed(sent, [0])),
    'A reply sent back as a datagram': udp((_, reply) => reply),
  };
  return Promise.all(Object.entries(families).map(([name, probes]) => tally(name, probes)));
}
