// What the recorder and the player agree on. A change to the turns needs `npm run record`.
import { seededBytes, tcpServer, watch } from './net.ts';

export const RECORDINGS = new URL('../recordings/', import.meta.url);

const turn = (size, index) => ({
  request: seededBytes(`request ${index}`, size),
  reply: seededBytes(`reply ${index}`, size + 1),
});

/** The plaintext of a recorded connection. */
export const streamTurns = (size) => [30, size].map(turn);

export const datagramTurns = () => [1, 100].map(turn);

/** A TCP server with a promise of its `first` connection, as from `watch`. */
export async function watchedServer(host?) {
  let accept = (_peer) => {};
  const first = new Promise((resolve) => (accept = resolve));
  return { ...(await tcpServer((socket) => accept(watch(socket)), host)), first };
}
