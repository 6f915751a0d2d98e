// What a path adds to a small request on an open connection, over asking the target directly.
import { fork } from 'node:child_process';
import { on } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { nextAddress } from '../../test/peers/process.ts';
import { openStreams, SMALL_REQUEST } from '../load.ts';
import { inTurn } from '../report.ts';

export const DOWNLOAD_PORT = nextAddress().port;

const REQUESTS = 150;
const WARM_UP_REQUESTS = 2000;

/** In µs. A pause follows each request, so every process on the path has to wake up for the next. */
async function timeRequests(stream, count) {
  const times = [];
  while (times.length < count) {
    await sleep(1);
    const start = performance.now();
    await stream.exchange(...SMALL_REQUEST);
    times.push(1000 * (performance.now() - start));
  }
  times.sort((a, b) => a - b);
  return { median: times[count >> 1], p99: times[Math.ceil(0.99 * count) - 1] };
}

async function startDownloader() {
  const child = fork(new URL('downloader.ts', import.meta.url), [String(DOWNLOAD_PORT)]);
  const messages = on(child, 'message', { close: ['exit'] });
  async function answer() {
    const [message] = (await messages.next()).value ?? [{ error: 'its process ended' }];
    if (message.error) throw new Error(`the download failed: ${message.error}`);
    return message;
  }
  return {
    target: await answer(),
    async during({ host, port }, job) {
      child.send({ host, port });
      await answer();
      return job().finally(() => {
        child.send(false);
        return answer();
      });
    },
    stop: () => child.kill(),
  };
}

/** The download has its own client, so the server is all that it shares with the requests. */
export async function measureDelay(paths, target, { rounds, scale, record, attempt }) {
  const count = Math.ceil(REQUESTS * scale);
  const downloader = await startDownloader();
  const [streams, tunnels] = [{}, {}];
  const direct = await openStreams(target, 1);
  try {
    for (const [name, { entry, tunnelTo, warmsUp }] of Object.entries(paths)) {
      await attempt(name, async () => {
        streams[name] = await openStreams(entry, 1);
        tunnels[name] = await tunnelTo(downloader.target);
        const warmUp = warmsUp ? WARM_UP_REQUESTS * Math.min(1, scale) : 10;
        for (let done = 0; done < warmUp; done++) await streams[name].exchange(...SMALL_REQUEST);
      });
    }
    // One figure is taken off all, so that its own noise cannot change their order.
    const base = (await timeRequests(direct, count)).median;
    const add = (name, state, { median, p99 }) => {
      record(`${state}Median`, name, median - base);
      record(`${state}P99`, name, p99 - base);
    };
    for (const name of inTurn(Object.keys(streams), rounds)) {
      await attempt(name, async () => {
        const time = () => timeRequests(streams[name], count);
        add(name, 'idle', await time());
        add(name, 'busy', await downloader.during(tunnels[name], time));
      });
    }
  } finally {
    downloader.stop();
    for (const stream of [direct, ...Object.values(streams)]) stream.close();
    await Promise.all(Object.values(tunnels).map((tunnel) => tunnel?.stop()));
  }
}
