// The carriers' shared suite. QUIC's own work is done in another process, so one data path is enough.
import { carrierSuite } from '../helpers/carrier-suite.ts';
import { certificate } from '../helpers/tls.ts';

carrierSuite({
  name: 'quic',
  overUdp: true,
  carriers() {
    const { cert, key } = certificate();
    return { server: [{ type: 'quic', cert, key }], client: [{ type: 'quic', ca: cert }] };
  },
});
