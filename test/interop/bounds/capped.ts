// winnow in a process with a small heap, which believes that its machine has 512 MiB.
import { readFileSync } from 'node:fs';
import { expect, vi } from 'vitest';
import { parseAddress } from '../../../src/net/address.ts';
import { spawnCli, WINNOW } from '../../helpers/cli.ts';
import { fileWith } from '../../helpers/dialects.ts';
import { tempFolder } from '../../helpers/net.ts';

export const MIB = 2 ** 20;
const SMALL_MACHINE = `data:text/javascript,process.constrainedMemory=()=>${512 * MIB}`;
export const CAPPED_NODE = [process.execPath, '--max-old-space-size=160', '--import', SMALL_MACHINE];
/** Buffers lie outside the heap, so the cap alone would not notice them. */
export const MOST_RESIDENT_BYTES = 400 * MIB;

export const PATIENT = { timeout: 240_000 };
export const eventually = (assertion) => vi.waitFor(assertion, { timeout: 90_000, interval: 20 });

/** Runs `config`. `at` has the address of each inbound, and `expectWell` checks its peak of memory. */
export async function runCapped(config) {
  const run = spawnCli(['run', fileWith(config), '--data', tempFolder()], {
    command: [...CAPPED_NODE, ...WINNOW.slice(1)],
  });
  const listening = () => [...run.stderr.matchAll(/ listening inbound=(\S+) address=(\S+)\n/g)];
  await run.until(() => listening().length >= Object.keys(config.inbounds).length + (config.metrics ? 1 : 0));
  const at = Object.fromEntries(listening().map(([, name, address]) => [name, parseAddress(address)]));
  function expectWell() {
    expect([run.child.exitCode, run.child.signalCode], run.stderr).toEqual([null, null]);
    const [, peak] = /VmHWM:\s+(\d+) kB/.exec(readFileSync(`/proc/${run.child.pid}/status`, 'utf8'));
    expect(peak * 1024).toBeLessThan(MOST_RESIDENT_BYTES);
  }
  return Object.assign(run, { at, expectWell });
}

/** Writes `start`, and then `filler` as fast as it is taken, until the other end closes or `most` bytes have gone. */
export async function pour(socket, start, filler, most = 64 * MIB) {
  const block = Buffer.alloc(filler.length * Math.ceil(65_536 / filler.length), filler);
  let isOver = false;
  let wake = () => {};
  socket.on('drain', () => wake());
  for (const event of ['end', 'error', 'close']) {
    socket.on(event, () => {
      isOver = true;
      wake();
    });
  }
  socket.write(start);
  for (let sent = 0; sent < most && !isOver; sent += block.length) {
    if (!socket.write(block)) await new Promise((resolve) => (wake = resolve));
    else await new Promise(setImmediate);
  }
}
