// Node's own clients behind one shape, through the proxy's CONNECT.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { buffer } from 'node:stream/consumers';
import tls from 'node:tls';
import { onTestFinished } from 'vitest';

export async function tunnel({ proxy, port }, name = 'target.test') {
  const asked = http.request({ ...proxy, method: 'CONNECT', path: `${name}:${port}`, agent: false }).end();
  const [{ statusCode }, socket] = await once(asked, 'connect');
  onTestFinished(() => void socket.destroy());
  socket.on('error', () => {});
  if (statusCode !== 200) throw new Error(`CONNECT gave ${statusCode}`);
  return socket;
}

export async function secure(scene, { name = 'target.test', ca = scene.ca.pems.cert, alpn = 'http/1.1' } = {}) {
  const socket = tls.connect({ socket: await tunnel(scene, name), servername: name, ca, ALPNProtocols: [alpn] });
  await once(socket, 'secureConnect');
  return socket.on('error', () => {});
}

/** One connection, in 'plain', 'http1' or 'http2'. `open` gives `{upload, answer}`, and `ask` the whole exchange. */
export async function client(scene, version) {
  const host = `target.test:${scene.port}`;
  const alpn = version === 'http2' ? 'h2' : 'http/1.1';
  const socket = await (version === 'plain' ? tunnel(scene) : secure(scene, { alpn }));
  const session = version === 'http2' && http2.connect(`https://${host}`, { createConnection: () => socket });
  if (session) session.on('error', () => {});
  const agent = Object.assign(new http.Agent({ keepAlive: true, maxSockets: 1 }), { createConnection: () => socket });

  function open(path, { method = 'GET', headers = {}, authority = host } = {}) {
    const upload = session
      ? session.request({ ':method': method, ':path': path, ':authority': authority, ...headers })
      : http.request({ agent, method, path, headers: { host: authority, ...headers } });
    const answer = once(
      upload.on('error', () => {}),
      'response',
    ).then(([head]) => {
      const stream = session ? upload : head;
      if (session) upload.on('trailers', (trailers) => Object.assign(upload, { trailers }));
      return { status: session ? head[':status'] : head.statusCode, headers: session ? head : head.headers, stream };
    });
    return { upload, answer };
  }

  async function ask(path, { body, ...options } = {}) {
    const { upload, answer } = open(path, { method: body === undefined ? 'GET' : 'POST', ...options });
    upload.end(body);
    const { stream, ...head } = await answer;
    const bytes = await buffer(stream);
    return { ...head, bytes, text: String(bytes), trailers: stream.trailers };
  }
  return { socket, open, ask };
}
