// Preloaded into every thread of a soaked process. On SIGUSR2 each collects its garbage and prints what is left.
import { writeSync } from 'node:fs';
import { getHeapCodeStatistics } from 'node:v8';
import { BroadcastChannel, isMainThread } from 'node:worker_threads';

const channel = new BroadcastChannel('soak probe');

function report() {
  // The second pass takes what the first one's finalizers let go of.
  globalThis.gc();
  setImmediate(() => {
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    // V8 goes on compiling for hours.
    const { code_and_metadata_size: code, bytecode_and_metadata_size: bytecode } = getHeapCodeStatistics();
    writeSync(2, `live bytes: ${heapUsed + external - code - bytecode}\n`);
  });
}

channel.onmessage = report;
channel.unref();
if (isMainThread) {
  process.on('SIGUSR2', () => {
    channel.postMessage('');
    report();
  });
}
