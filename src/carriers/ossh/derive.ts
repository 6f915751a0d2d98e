// A key costs 6001 hashes, which anyone can ask for with 24 bytes. So keys are made one at a time, a slice in each turn
// of the event loop, and those who ask take turns.
import { hash } from 'node:crypto';
import { NetError } from '../../net/errors.ts';
import type { Direction } from './prefix.ts';

const ROUNDS = 6000;
const KEY_BYTES = 16;
export const ROUNDS_IN_A_TURN = 250;
export const MAX_WAITING_FOR_AN_ASKER = 256;
/** Beyond this, only an asker with nothing waiting gets in. The ports bound how many those are. */
const MAX_WAITING = 4096;

export interface Asker {
  readonly id: string;
  readonly isGone: () => boolean;
}

interface Job {
  readonly asker: Asker;
  digest: Buffer;
  roundsLeft: number;
  resolve(key: Buffer): void;
  reject(error: Error): void;
}

/** By asker, in the order of their turns. */
const queues = new Map<string, Job[]>();
let waiting = 0;

function work(): void {
  const [id, queue] = queues.entries().next().value as [string, Job[]];
  const job = queue[0] as Job;
  const isGone = job.asker.isGone();
  if (!isGone) {
    for (let round = 0; round < ROUNDS_IN_A_TURN; round++) job.digest = hash('sha1', job.digest, 'buffer');
    job.roundsLeft -= ROUNDS_IN_A_TURN;
  }
  if (isGone || job.roundsLeft === 0) {
    queue.shift();
    waiting--;
    queues.delete(id);
    if (queue.length > 0) queues.set(id, queue);
    if (isGone) job.reject(new NetError('ECANCELED', 'the connection has gone'));
    else job.resolve(job.digest.subarray(0, KEY_BYTES));
  }
  if (waiting > 0) setImmediate(work);
}

export function deriveKey(seed: Buffer, keyword: string, direction: Direction, asker: Asker): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const queue = queues.get(asker.id) ?? [];
    if (queue.length >= (waiting < MAX_WAITING ? MAX_WAITING_FOR_AN_ASKER : 1)) {
      throw new NetError('EBLOCKED', 'too many obfuscated handshakes are waiting');
    }
    const digest = hash('sha1', Buffer.concat([seed, Buffer.from(keyword + direction)]), 'buffer');
    queue.push({ asker, digest, roundsLeft: ROUNDS, resolve, reject });
    queues.set(asker.id, queue);
    if (waiting++ === 0) setImmediate(work);
  });
}
