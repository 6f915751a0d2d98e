// Finds out what this process may do with a socket, on one that is closed again and never bound to a port.
import { readFileSync } from 'node:fs';
import { codeOf } from '../../base/errors.ts';
import { core, dataPath } from '../core.ts';
import { calls, KINDS, keepAlive, setOption, steer, withNewSocket } from './calls.ts';
import { KEEP_ALIVE_SECONDS, type SocketOptions } from './types.ts';

export type Side = 'dialling' | 'listening';

/** The bits of net.ipv4.tcp_fastopen. */
const FAST_OPEN_BITS = { dialling: 1, listening: 2 };

const NEEDS_CORE = `it needs the native core, and the portable path is in use (${dataPath.reason})`;

/** The code of the failure, if there is one. */
function attempt(kind: number, prepare: (fd: number) => void): string | undefined {
  try {
    withNewSocket(4, kind, (fd) => {
      prepare(fd);
      calls.close(fd, 0);
    });
  } catch (error) {
    return codeOf(error) ?? 'EINVAL';
  }
}

// Each of these returns the obstacle in a user's words, or nothing.

export const NO_SUCH_INTERFACE = 'there is no such interface';

export function obstacleToSteering(options: SocketOptions): string | undefined {
  if (!core) return NEEDS_CORE;
  const code = attempt(KINDS.udp, (fd) => steer(fd, options));
  if (code === 'ENODEV') return NO_SUCH_INTERFACE;
  if (code === 'EPERM') return `it needs root or ${options.mark === undefined ? 'CAP_NET_RAW' : 'CAP_NET_ADMIN'}`;
  return code && `the system refuses it (${code})`;
}

export function obstacleToMptcp({ keepAliveSeconds = KEEP_ALIVE_SECONDS }: SocketOptions): string | undefined {
  if (!core) return NEEDS_CORE;
  const code = attempt(KINDS.mptcp, (fd) => {
    setOption(fd, 'TCP_NODELAY', 1);
    if (keepAliveSeconds > 0) keepAlive(fd, keepAliveSeconds);
  });
  if (code === 'ENOPROTOOPT') return 'the sysctl net.mptcp.enabled is 0, or the kernel is too old';
  return code && `the kernel does not support it${keepAliveSeconds > 0 ? ', or not with keepAlive' : ''} (${code})`;
}

function fastOpenSetting(): number | undefined {
  try {
    return Number(readFileSync('/proc/sys/net/ipv4/tcp_fastopen', 'latin1'));
  } catch {
    return undefined;
  }
}

export function obstacleToFastOpen({ mptcp }: SocketOptions, side: Side): string | undefined {
  if (!core) return NEEDS_CORE;
  const setting = fastOpenSetting();
  const bit = FAST_OPEN_BITS[side];
  if (setting !== undefined && !(setting & bit)) return `set the sysctl net.ipv4.tcp_fastopen to ${setting | bit}`;
  const option = side === 'dialling' ? 'TCP_FASTOPEN_CONNECT' : 'TCP_FASTOPEN';
  const code = attempt(mptcp ? KINDS.mptcp : KINDS.tcp, (fd) => setOption(fd, option, 1));
  return code && `the kernel does not support it${mptcp ? ' with mptcp' : ''} (${code})`;
}
