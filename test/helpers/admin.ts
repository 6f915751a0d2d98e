import { request } from 'node:https';
import { connect } from 'node:tls';

/** A TLS connection to a server whose certificate has that SHA-256. Nothing is sent to any other. */
export function pinnedSocket(url, certSha256) {
  const { hostname, port } = new URL(url);
  return new Promise((resolve, reject) => {
    const socket = connect({ host: hostname.replace(/^\[|\]$/g, ''), port: Number(port), rejectUnauthorized: false });
    socket.on('error', reject).on('secureConnect', () => {
      if (socket.getPeerCertificate().fingerprint256.replaceAll(':', '') === certSha256) resolve(socket);
      else socket.destroy(new Error('the certificate is not the pinned one'));
    });
  });
}

/**
 * One request, whose path is sent as written. A string or Buffer `body` goes as it is, and anything else as JSON.
 * Gives `{status, headers, bytes, text, body}`, where `body` is the parsed JSON, if the reply is JSON.
 */
export async function pinnedRequest(url, certSha256, { method = 'GET', body = undefined, headers = {} } = {}) {
  const socket = await pinnedSocket(url, certSha256);
  const { host, origin } = new URL(url);
  const isJson = body !== undefined && typeof body !== 'string' && !Buffer.isBuffer(body);
  const payload = isJson ? JSON.stringify(body) : body;
  try {
    const response = await new Promise((resolve, reject) => {
      const all = { Host: host, ...(isJson && { 'Content-Type': 'application/json' }), ...headers };
      // Node gives the body of a DELETE no length of its own.
      if (payload !== undefined && !all['Transfer-Encoding']) all['Content-Length'] ??= Buffer.byteLength(payload);
      request({ method, path: url.slice(origin.length), headers: all, createConnection: () => socket }, resolve)
        .on('error', reject)
        .end(payload);
    });
    const bytes = Buffer.concat(await response.toArray());
    const text = bytes.toString();
    const parsed = text && /json/.test(response.headers['content-type']) ? JSON.parse(text) : undefined;
    return { status: response.statusCode, headers: response.headers, bytes, text, body: parsed };
  } finally {
    socket.destroy();
  }
}

/** For the line of `serve --json`: `await adminClient(line).post('/api/keys', {name: 'Ann'})`. */
export function adminClient({ apiUrl, certSha256 }) {
  const send = (method, path, body?, headers = {}) =>
    pinnedRequest(apiUrl + path, certSha256, { method, body, headers });
  const by = (method) => (path, body?, headers?) => send(method, path, body, headers);
  return { send, get: by('GET'), post: by('POST'), put: by('PUT'), patch: by('PATCH'), delete: by('DELETE') };
}
