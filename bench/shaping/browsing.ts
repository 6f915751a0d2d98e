// A made-up but fixed browsing trace: pages of several sizes, and the time spent reading each.
import { setTimeout as sleep } from 'node:timers/promises';

const CONNECTIONS = 6;
const HANDSHAKE_BYTES = 4500;
const DOCUMENT_BYTES = 40_000;
/** The document names the first wave of objects, and those name the second. */
const WAVES = 2;

export const PAGES = [
  { kB: 2300, objects: 72, pauseSeconds: 9.03 },
  { kB: 500, objects: 24, pauseSeconds: 3.07 },
  { kB: 1200, objects: 48, pauseSeconds: 14.11 },
  { kB: 150, objects: 12, pauseSeconds: 5.15 },
  { kB: 3500, objects: 96, pauseSeconds: 17.19 },
];

/** Returns the milliseconds that it took. Each connection begins with an exchange the size of a TLS handshake. */
async function load(tunnel, { kB, objects }) {
  const since = performance.now();
  async function connect() {
    const connection = await tunnel.open();
    await connection.fetch(HANDSHAKE_BYTES);
    return connection;
  }
  const connections = [await connect()];
  await connections[0].fetch(DOCUMENT_BYTES);
  const objectBytes = Math.round((1000 * kB - DOCUMENT_BYTES) / objects);
  for (let wave = 0; wave < WAVES; wave++) {
    let left = objects / WAVES;
    const work = async (_, at) => {
      connections[at] ??= await connect();
      while (left-- > 0) await connections[at].fetch(objectBytes);
    };
    await Promise.all(Array.from({ length: CONNECTIONS }, work));
  }
  for (const { socket } of connections) socket.end();
  return performance.now() - since;
}

/** Returns each page's load time. */
export async function browse(tunnel) {
  const times = [];
  for (const page of PAGES) {
    times.push(await load(tunnel, page));
    await sleep(1000 * page.pauseSeconds);
  }
  return times;
}
