// Node's HTTP clients over a dialer.
import http from 'node:http';
import https from 'node:https';
import type { Duplex } from 'node:stream';
import tls from 'node:tls';
import { checkOptions } from './arguments.ts';
import { libraryError } from './errors.ts';
import type { AgentOptions, Dialer, TlsOptions } from './types.ts';

type Connect = Dialer['connect'];

/** Not `maxSockets`: Node counts a socket only once it has been dialled, so a burst would pass the limit. */
const AGENT_OPTIONS = ['keepAlive', 'timeout'];
export const TLS_OPTIONS = ['ca', 'cert', 'key'];

/** Gives `duplex` what HTTP clients expect of a socket. */
export function asSocket(duplex: Duplex): Duplex {
  let timer: NodeJS.Timeout | undefined;
  const [push, write] = [duplex.push.bind(duplex), duplex._write.bind(duplex)];
  const socket = Object.assign(
    duplex.once('close', () => clearTimeout(timer)),
    {
      // Or else a pool would keep a connection that the server has ended.
      allowHalfOpen: false,
      timeout: 0,
      push(...chunk: Parameters<Duplex['push']>): boolean {
        timer?.refresh();
        return push(...chunk);
      },
      _write(...chunk: Parameters<Duplex['_write']>): void {
        timer?.refresh();
        write(...chunk);
      },
      setTimeout(ms: number, listener?: () => void): Duplex {
        clearTimeout(timer);
        socket.timeout = ms;
        timer = ms > 0 && !duplex.destroyed ? setTimeout(() => duplex.emit('timeout'), ms).unref() : undefined;
        if (listener) duplex[ms > 0 ? 'once' : 'off']('timeout', listener);
        return duplex;
      },
      setKeepAlive: () => duplex,
      setNoDelay: () => duplex,
      ref: () => duplex,
      unref: () => duplex,
    },
  );
  return socket;
}

/** Only the caller's own `rejectUnauthorized` can switch the verification off, and no environment variable. */
export function secure(wire: Duplex, options: tls.ConnectionOptions): tls.TLSSocket {
  try {
    return tls.connect({ ...options, rejectUnauthorized: options.rejectUnauthorized !== false, socket: wire });
  } catch (error) {
    wire.destroy();
    throw error;
  }
}

type Request = https.RequestOptions & tls.ConnectionOptions;

function over<Agent extends http.Agent>(
  agent: Agent,
  connect: Connect,
  wrap: (wire: Duplex, request: Request) => Duplex,
): Agent {
  async function open(request: Request): Promise<Duplex> {
    if (request.socketPath) throw libraryError('EINVAL', 'a socketPath cannot be reached through a server');
    const wire = await connect({ host: request.host ?? 'localhost', port: Number(request.port) });
    const socket = wrap(asSocket(wire), request) as tls.TLSSocket;
    return request.timeout ? socket.setTimeout(request.timeout) : socket;
  }
  return Object.assign(agent, {
    createConnection(request: Request, done: (error: Error | null, socket?: Duplex) => void): void {
      open(request).then((socket) => done(null, socket), done);
    },
  });
}

export function httpAgent(connect: Connect, options: AgentOptions): http.Agent {
  checkOptions(options, AGENT_OPTIONS);
  return over(new http.Agent(options), connect, (wire) => wire);
}

export function httpsAgent(connect: Connect, options: AgentOptions & TlsOptions): https.Agent {
  checkOptions(options, [...AGENT_OPTIONS, ...TLS_OPTIONS]);
  return over(new https.Agent(options), connect, secure);
}
