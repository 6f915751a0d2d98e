// A thread that does what the test asks of the shared state, starting at the same moment as its rivals.
import { parentPort, workerData } from 'node:worker_threads';
import { lock } from '../../src/base/lock.ts';
import { Replays } from '../../src/protocols/shadowsocks/replays.ts';
import { parseSecret } from '../../src/protocols/shadowsocks/secret.ts';
import { AddressLimit } from '../../src/routing/limits/addresses.ts';
import { Census } from '../../src/routing/limits/census.ts';
import { Peers } from '../../src/routing/limits/peers.ts';
import { Throttle } from '../../src/routing/limits/throttle.ts';
import { Ledger } from '../../src/routing/limits/usage.ts';

const { handle, gate } = workerData;
const replays = Replays.on(handle.replays);
const peers = new Peers(handle.limits, handle.worker, console);
const ledger = new Ledger(peers);
const keyOf = (method) => ({ id: 'ann', secret: parseSecret(method, Buffer.alloc(32, 1).toString('base64')) });
const [old, stamped] = [keyOf('aes-256-gcm'), keyOf('2022-blake3-aes-256-gcm')];
const saltOf = (tag, n) => Buffer.from(`${tag} ${n}`.padEnd(32));
const addresses = new AddressLimit(ledger.open('key', 'ann'));
addresses.configure({ count: 50, period: '1h' });
const throttle = new Throttle(1000, ledger.open('key', 'ann').part('speed'));

const TRIES = {
  salt2017: (n) => replays.admitStream(old, saltOf('old', n)),
  salt2022: (n) => replays.admitStream(stamped, saltOf('new', n)),
  nonce: (n) => replays.admitNonce(saltOf('nonce', n)),
  datagram: (n) => replays.datagramSalts.add(saltOf('datagram', n)),
  iv: (n) => replays.admitIv(saltOf('iv', n), handle.worker % 2 ? 'tcp' : 'udp'),
  packet: (n) =>
    replays.admitPacket(stamped, { session: (n % 50).toString(16).padStart(16, 'f'), packet: Math.floor(n / 50) }),
  claim: (n) => ledger.open('key', 'ann').claim(n % 2, 1000n, 1_000_000),
  name: (n) => ledger.open('key', `key ${n}`).claim(0, 1n, 1),
  address: (n) => addresses.use(`2001:db8::${handle.worker}:${n}`),
  book: () => throttle.book(1, 0),
  now: () => performance.now(),
  dieHolding() {
    const census = new Census(ledger.open('key', 'ann'), peers);
    census.report(5, 0);
    lock(new Int32Array(handle.replays.history), 0);
    return true;
  },
};

parentPort.on('message', ({ what, count, until }) => {
  Atomics.add(gate, 0, 1);
  while (Atomics.load(gate, 0) < until) Atomics.wait(gate, 1, 0, 0.1);
  parentPort.postMessage(Array.from({ length: count }, (_, n) => TRIES[what](n)));
});
