import { core } from '../core.ts';
import type { Sockets } from './types.ts';

const [tcp, udp] = core
  ? await Promise.all([import('./native-tcp.ts'), import('./native-udp.ts')])
  : await Promise.all([import('./portable-tcp.ts'), import('./portable-udp.ts')]);

export const sockets: Sockets = { connect: tcp.connectTcp, listen: tcp.listenTcp, bindUdp: udp.bindUdp };
