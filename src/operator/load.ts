// How busy a node is, for its reports.
import type { NodeLoad } from './model.ts';
import type { Live, Monitor } from './monitor.ts';

const SAMPLE_MS = 5000;

/** Calls back now and after each sample, until it is closed. */
export function watchLoad(monitor: Pick<Monitor, 'live'>, onLoad: (load?: NodeLoad) => void): { close(): void } {
  let last: { live: Live; at: number } | undefined;
  async function sample(): Promise<void> {
    const live = await monitor.live().catch(() => undefined);
    if (!live) return onLoad(undefined);
    const at = performance.now();
    const rate = last ? ((live.up + live.down - last.live.up - last.live.down) * 1000) / (at - last.at || 1) : 0;
    last = { live, at };
    onLoad({ connections: live.connections, bytesPerSecond: Math.max(Math.round(rate), 0) });
  }
  void sample();
  const timer = setInterval(sample, SAMPLE_MS).unref();
  return { close: () => clearInterval(timer) };
}
