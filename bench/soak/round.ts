// One round of the soak: traffic on every route, and beside it a key's whole life and the reloads that go with it.
import { connectAndClose } from '../load.ts';
import { contentOf } from './traffic.ts';

const STREAMS_ON_A_ROUTE = 6;
const SOCKS_CONNECTIONS = 32;
const GUEST_OPTIONS = [{}, { mux: { sessions: 1 } }, { shape: 'pad' }, { shape: 'constant:1mbit' }];
const REVOCATIONS = [
  (api, id) => api('DELETE', `/keys/${id}`),
  (api, id) => api('PATCH', `/keys/${id}`, { disabled: true }),
  (api, id) => api('POST', `/keys/${id}/rotate`),
];

/** Whole numbers from 1 to `most`, as likely to have few digits as many. */
function sizesOf(name) {
  const content = contentOf(name);
  return (most) => Math.ceil(most ** (content(4).readUInt32LE() / 2 ** 32));
}

/** It ends from either side, cleanly or by a reset with bytes under way. */
async function shortStream({ traffic, counts }, entry, size, ending) {
  const most = entry.name === 'constant' ? 50_000 : 1_000_000;
  const [up, down] = [size(most), size(most)];
  const stream = await traffic.stream(entry);
  await stream.exchange(up, down);
  stream.mayEnd();
  const { socket } = ending % 2 ? stream.near : stream.far;
  if (ending % 4 < 2) socket.end();
  else {
    stream.send(up, down);
    socket.resetAndDestroy();
    counts.resets++;
  }
  await stream.ended();
}

async function route(soak, entry, number) {
  const size = sizesOf(`${soak.seed} ${number} ${entry.name}`);
  const flow = soak.traffic.flow(entry);
  await Promise.all([
    ...Array.from({ length: STREAMS_ON_A_ROUTE }, (_, at) => shortStream(soak, entry, size, number + at)),
    flow.roundTrips(Array.from({ length: 16 }, () => size(1200))),
    soak.lasting.get(entry).exchange(size(50_000), size(50_000)),
  ]).finally(flow.close);
}

async function guest({ traffic, rig, counts }, number) {
  const { id, accessUrl: link } = await rig.api('POST', '/keys', { dataLimit: { bytes: 1e9, period: 'total' } });
  await rig.setGuest({ link, ...GUEST_OPTIONS[number % GUEST_OPTIONS.length] });
  const [stream, flow] = [await traffic.stream(rig.entries.guest), traffic.flow(rig.entries.guest)];
  await Promise.all([stream.exchange(10_000, 10_000), flow.roundTrips([100, 1000])]);
  await rig.api('POST', `/keys/${id}/reset`);
  await stream.exchange(1000, 1000);

  stream.mayEnd();
  await REVOCATIONS[number % REVOCATIONS.length](rig.api, id);
  const received = [stream.near.received, stream.far.received].join();
  stream.send(100, 100);
  flow.sendInVain();
  const giveUp = traffic.connectInVain(rig.entries.guest);
  await stream.ended();
  if (received !== [stream.near.received, stream.far.received].join()) traffic.fail('a revoked key carried bytes');
  await rig.reloadServer(number, number % 2 ? undefined : `spare-${number}`);
  giveUp();
  flow.close();
  await rig.setGuest();
  if (number % REVOCATIONS.length !== 0) await REVOCATIONS[0](rig.api, id);
  counts.revocations++;
  counts.reloads += 3;
}

export function round(soak, number) {
  const { rig, socksTarget } = soak;
  return Promise.all([
    ...rig.routes.map((entry) => route(soak, entry, number)),
    connectAndClose({ ...rig.entries.socks, socksTo: socksTarget }, SOCKS_CONNECTIONS),
    guest(soak, number),
  ]);
}
