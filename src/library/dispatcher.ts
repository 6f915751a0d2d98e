// The global `fetch` over a dialer. Node does not export its own undici, and ours takes the handlers of 6 and of 7.
import { once } from 'node:events';
import { createRequire } from 'node:module';
import type { Duplex } from 'node:stream';
import { createSecureContext } from 'node:tls';
import type { Agent, buildConnector } from 'undici';
import { ipFamily } from '../net/ip.ts';
import { asSocket, secure, TLS_OPTIONS } from './agents.ts';
import { checkOptions } from './arguments.ts';
import { libraryError } from './errors.ts';
import type { Dialer, Dispatcher, TlsOptions } from './types.ts';

const HANDSHAKE_MS = 30_000;

export function dispatcher(connect: Dialer['connect'], options: TlsOptions): Dispatcher {
  checkOptions(options, TLS_OPTIONS);
  const secureContext = createSecureContext(options);
  // By its file, because undici's main module installs a global dispatcher as it loads.
  const Pools: typeof Agent = createRequire(import.meta.url)('undici/lib/dispatcher/agent.js');

  async function open({ hostname: host, port, protocol }: buildConnector.Options): Promise<Duplex> {
    const isSecure = protocol === 'https:';
    const wire = asSocket(await connect({ host, port: Number(port || (isSecure ? 443 : 80)) }));
    if (!isSecure) return wire;
    const servername = ipFamily(host) === 0 ? host : undefined;
    const socket = secure(wire, { host, servername, secureContext, ALPNProtocols: ['http/1.1'] });
    const giveUp = (): unknown => socket.destroy(libraryError('ETIMEDOUT', 'the TLS handshake took too long'));
    const timer = setTimeout(giveUp, HANDSHAKE_MS);
    const closed = (): unknown => socket.emit('error', libraryError('ECONNRESET', 'the TLS handshake was cut short'));
    try {
      await once(socket.on('error', () => {}).once('close', closed), 'secureConnect');
      return socket.off('close', closed);
    } finally {
      clearTimeout(timer);
    }
  }
  const agent = new Pools({
    connect(request, done) {
      open(request).then(
        (socket) => done(null, socket as never),
        (error) => done(error, null),
      );
    },
  });
  return agent as unknown as Dispatcher;
}
