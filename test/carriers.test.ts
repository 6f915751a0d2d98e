// One row for each carrier. helpers/carrier-suite.ts says what a row may hold.
import { carrierSuite } from './helpers/carrier-suite.ts';
import { certificate } from './helpers/tls.ts';

/** The two lists with TLS on the wire, and `server` and `client` inside it. */
function inTls(server = [], client = server) {
  const { cert, key } = certificate();
  return { server: [{ type: 'tls', cert, key }, ...server], client: [{ type: 'tls', ca: cert }, ...client] };
}

carrierSuite({ name: 'tls', carriers: () => inTls() });
