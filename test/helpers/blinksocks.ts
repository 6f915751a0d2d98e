// blinksocks's files, and our engine running them.
import { fileWith, translated } from './dialects.ts';
import { start } from './engine.ts';

export const KEY = 'hunter2 is a key of more than thirty-two bytes, pässword';

const EXCHANGES = [
  'GET /a HTTP/1.1\nHost: a.test',
  'HTTP/1.1 200 OK\nServer: a',
  'POST /b HTTP/1.1\nHost: b.test',
  'HTTP/1.1 201 Created',
];

/** From text such as `ss-base ss-aead-cipher:aes-128-gcm`. */
export const presetsOf = (chain) =>
  chain.split(' ').map((word) => {
    const [name, method] = word.split(':');
    if (name === 'obfs-http')
      return { name, params: { file: fileWith(`${EXCHANGES.join('\n---\n')}\n===\n`, 'http') } };
    if (name === 'obfs-tls1.2-ticket') return { name, params: { sni: ['a.test', 'b.test'] } };
    return { name, params: method && { method } };
  });

/** `link` holds `scheme`, `presets`, `mux`, and `tls` from `certificate()`. */
const shared = ({ scheme = 'tcp', presets, mux = false, tls }, port) => ({
  service: `${scheme}://127.0.0.1:${port}${/^(ws|h2)/.test(scheme) ? '/way' : ''}`,
  key: KEY,
  presets,
  mux,
  tls_cert: tls?.cert,
});

export const serverFile = (link, port = 0) => ({ ...shared(link, port), tls_key: link.tls?.key });

export const clientFile = (link, serverPort, port = 0) => ({
  service: `socks5://127.0.0.1:${port}`,
  server: { ...shared(link, serverPort), tls_cert_self_signed: true, mux_concurrency: 2 },
});

const allows = { streamCiphers: true, plugins: [] };

export const runFile = async (file, options?) => start((await translated(file, { allows })).config, options);
