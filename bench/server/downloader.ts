// The download beside the small requests. It has its own process and target, so that it holds up neither of theirs.
import { on } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStreams, startTarget } from '../load.ts';

const BURST_BYTES = 2 ** 20;
const BURST_EVERY_MS = 10;

let wanted = null;

async function download(entry) {
  const stream = await openStreams(entry, 1);
  process.send({});
  for (let due = performance.now(); wanted; due += BURST_EVERY_MS) {
    if (due > performance.now()) await sleep(due - performance.now());
    await stream.exchange(1, BURST_BYTES);
  }
  stream.close();
}

// An address starts a download and `false` ends it. Each is answered once, with `{}` or `{error}`.
process.on('disconnect', () => process.exit());
process.on('message', (entry) => {
  wanted = entry;
});
process.send(await startTarget(Number(process.argv[2])));
for await (const [entry] of on(process, 'message')) {
  if (entry)
    process.send(
      await download(entry).then(
        () => ({}),
        (error) => ({ error: error.message }),
      ),
    );
}
