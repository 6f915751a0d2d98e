// winnow-proxy/socks
import { EmbeddedServer } from './socks/server.ts';
import type { SocksOptions, SocksServer } from './socks/types.ts';

export type {
  SocksAnswer,
  SocksClient,
  SocksDatagram,
  SocksExchange,
  SocksOptions,
  SocksRequest,
  SocksServer,
} from './socks/types.ts';
export type { Address } from './types.ts';

/** Opens nothing before `listen` or `accept`. Throws EINVAL for an option that is unknown or makes no sense. */
export function createSocksServer(options: SocksOptions = {}): SocksServer {
  const server = new EmbeddedServer(options);
  return {
    listen: (at) => server.listen(at),
    accept: (socket) => server.accept(socket),
    close: () => server.close(),
  };
}
