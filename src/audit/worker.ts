// A process of the audit: clients, a server, or the recording point. It ends when the audit does, however that ends.
import { messageOf } from '../base/errors.ts';
import { SILENT } from '../base/log.ts';
import type { Config } from '../config/schema.ts';
import { startEngine } from '../engine/engine.ts';
import { PACED_BY_LOOP } from '../shaping/outbound.ts';
import { Recorder } from './recorder.ts';

let recorder: Recorder | undefined;

const jobs = {
  /** Returns each inbound's port, once any session is up. */
  async startEngine(config: Config): Promise<{ ports: Record<string, number>; isPacedByLoop: boolean }> {
    const engine = await startEngine(config, { log: SILENT });
    await engine.warmedUp();
    return {
      ports: Object.fromEntries(engine.inbounds().map((name) => [name, engine.address(name).port])),
      isPacedByLoop: engine.counters.get(PACED_BY_LOOP) > 0,
    };
  },
  tap(serverPort: number) {
    recorder ??= new Recorder();
    return recorder.tap(serverPort);
  },
  take: (port: number) => (recorder as Recorder).take(port),
};

export type Jobs = typeof jobs;

process.on('SIGUSR1', () => {});
process.on('disconnect', () => process.exit());
process.on('message', async ({ id, job, argument }: { id: number; job: keyof Jobs; argument: never }) => {
  try {
    process.send?.({ id, result: await jobs[job](argument) });
  } catch (error) {
    process.send?.({ id, error: messageOf(error) });
  }
});
