import { connect } from 'node:net';
import { startClient, startServer } from './engine.ts';
import { tcpServer } from './net.ts';
import { keyOf } from './shadowsocks.ts';

/** Stands before `server`. `links` has, for each connection, its `socket` and the sizes of the reads `up` and `down`. */
export async function wireTap(server) {
  const links = [];
  const tap = await tcpServer((socket) => {
    const link = { socket, up: [], down: [] };
    const onward = connect({ host: server.host, port: server.port, noDelay: true });
    onward.on('error', () => {}).on('close', () => socket.destroy());
    socket.on('close', () => onward.destroy());
    socket.on('data', (bytes) => link.up.push(bytes.length)).pipe(onward);
    onward.on('data', (bytes) => link.down.push(bytes.length)).pipe(socket);
    links.push(link);
  });
  return { ...tap, links };
}

/** Whether some read ends on the edge of a cell. On a busy machine the first can fill the buffer, and so end within one. */
export function endsOnCell(reads) {
  let total = 0;
  return reads.some((size) => {
    total += size;
    return total % 1400 === 0;
  });
}

/** A client and a server with a tap between them. `outbound` holds `shape` or `mux`. */
export async function startSession(
  outbound,
  { key = keyOf('aes-256-gcm'), onKey = {}, inbound = {}, ...options } = {},
) {
  const server = await startServer([{ ...key, ...onKey }], inbound, options);
  const tap = await wireTap(server.address('ss'));
  const client = await startClient(tap, { ...key, ...outbound });
  return { server, client, tap, proxy: client.address('proxy') };
}

export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
