import { core } from '../core.ts';
import type { SocketOptions, Sockets } from './types.ts';

const [tcp, udp] = core
  ? await Promise.all([import('./native-tcp.ts'), import('./native-udp.ts')])
  : await Promise.all([import('./portable-tcp.ts'), import('./portable-udp.ts')]);

export const sockets: Sockets = { connect: tcp.connectTcp, listen: tcp.listenTcp, bindUdp: udp.bindUdp };

/** Our address on the route to `host`. Connecting a UDP socket makes the kernel choose it, and sends nothing. */
export const localHostTowards: (host: string, options: SocketOptions) => Promise<string> = udp.localHostTowards;
