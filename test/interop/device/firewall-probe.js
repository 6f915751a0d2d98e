// Calls the lab's target once for each `{from, to, network}`, and prints the callers that it saw, or what went wrong.
import { createSocket } from 'node:dgram';
import { connect } from 'node:net';

const { probes, patienceMs } = JSON.parse(process.argv[2]);

function tcp({ from, to, port = 80 }, done) {
  let page = '';
  const socket = connect({ host: to, port, localAddress: from }, () => socket.write('GET / HTTP/1.0\r\n\r\n'));
  socket.on('data', (text) => (page += text)).on('error', () => {});
  socket.on('close', () => done(page.split('\r\n\r\n')[1] ?? 'refused'));
}

function udp({ from, to }, done) {
  const socket = createSocket(to.includes(':') ? 'udp6' : 'udp4');
  socket.on('message', (peer) => done(String(peer))).on('error', () => done('refused'));
  socket.bind(0, from, () =>
    socket.connect(8, to, () => {
      socket.send('?');
      setInterval(() => socket.send('?'), 500);
    }),
  );
}

const calls = probes.map(
  (probe) =>
    new Promise((done) => {
      setTimeout(done, patienceMs, 'silent');
      (probe.network === 'udp' ? udp : tcp)(probe, done);
    }),
);
process.stdout.write(JSON.stringify(await Promise.all(calls)), () => process.exit());
