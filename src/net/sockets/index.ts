import { connectTcp, listenTcp } from './portable-tcp.ts';
import { bindUdp } from './portable-udp.ts';
import type { Sockets } from './types.ts';

export const sockets: Sockets = { connect: connectTcp, listen: listenTcp, bindUdp };
