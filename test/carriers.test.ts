// One row for each carrier. helpers/carrier-suite.ts says what a row may hold.
import { carrierSuite } from './helpers/carrier-suite.ts';
import { certificate } from './helpers/tls.ts';

/** The two lists with TLS on the wire, and `server` and `client` inside it. */
function inTls(server = [], client = server) {
  const { cert, key } = certificate();
  return { server: [{ type: 'tls', cert, key }, ...server], client: [{ type: 'tls', ca: cert }, ...client] };
}

carrierSuite({ name: 'tls', carriers: () => inTls() });
carrierSuite({
  name: 'tls with a split hello',
  carriers() {
    const { server, client } = inTls();
    return { server, client: [{ type: 'split', by: 'record' }, ...client] };
  },
});

const websocket = (more = {}) => [{ type: 'websocket', path: '/feed', ...more }];
carrierSuite({ name: 'websocket', carriers: () => ({ server: websocket(), client: websocket() }) });
carrierSuite({ name: 'websocket in tls, with mux', carriers: () => inTls(websocket(), websocket({ mux: true })) });

for (const mode of ['http', 'tls']) {
  const both = [{ type: 'obfs', mode }];
  carrierSuite({ name: `obfs, ${mode}`, carriers: () => ({ server: both, client: both }) });
}

carrierSuite({ name: 'http2 in tls', carriers: () => inTls([{ type: 'http2', path: '/sync' }]) });

const OSSH = [{ type: 'ossh', keyword: 'secret' }];
carrierSuite({ name: 'ossh', carriers: () => ({ server: OSSH, client: OSSH }) });
