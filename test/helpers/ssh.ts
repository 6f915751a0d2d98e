import { keptHostKey } from '../../src/protocols/ssh/keys.ts';
import { start } from './engine.ts';
import { authority, PROXY } from './socks.ts';

export const ANN = { name: 'ann', password: 'p@ss: wörd' };
export const OSSH = { type: 'ossh', keyword: 'secret' };

/** `outbound` logs in to it as Ann. */
export async function startSshServer(inbound = {}, options = {}) {
  const ssh = { type: 'ssh', listen: '127.0.0.1:0', allowPrivate: true, users: [ANN], ...inbound };
  const engine = await start({ inbounds: { ssh } }, options);
  const address = engine.address('ssh');
  const { fingerprint: hostKey } = await keptHostKey(options.stateFolder);
  const outbound = { type: 'ssh', server: authority(address), username: ANN.name, password: ANN.password, hostKey };
  return { engine, address, outbound, config: { inbounds: { ssh } } };
}

export async function startSshClient(outbound) {
  const engine = await start({ inbounds: { proxy: PROXY }, outbounds: { ssh: outbound }, default: 'ssh' });
  return { engine, proxy: engine.address('proxy') };
}

/** Obfuscated on the side of `target`. */
export async function startHidingTunnel(target, carrier = OSSH) {
  const engine = await start({
    inbounds: { tunnel: { type: 'tunnel', listen: '127.0.0.1:0', target: authority(target), network: 'tcp' } },
    outbounds: { hidden: { type: 'direct', carriers: [carrier] } },
    default: 'hidden',
  });
  return engine.address('tunnel');
}

/** Obfuscated on the side of its clients. */
export async function startRevealingTunnel(target, carrier = OSSH, more = {}) {
  const tunnel = { type: 'tunnel', listen: '127.0.0.1:0', target: authority(target), carriers: [carrier], ...more };
  const engine = await start({ inbounds: { tunnel } });
  return { ...engine.address('tunnel'), engine };
}

function packet(payload) {
  const padding = 4 + (-(payload.length + 9) & 7);
  const bytes = Buffer.concat([Buffer.alloc(5), payload, Buffer.alloc(padding)]);
  bytes.writeUInt32BE(bytes.length - 4);
  bytes[4] = padding;
  return bytes;
}

/** Has the outline of one side of an SSH connection. The recordings hold it too. */
export const HANDSHAKE = Buffer.concat([
  Buffer.from('SSH-2.0-test\r\n'),
  ...['\x14algorithms', '\x1ea key', '\x15'].map((payload) => packet(Buffer.from(payload))),
  Buffer.from('after NEWKEYS'),
]);

/** Apart from the bytes of the padding, which are random. */
export function zeroPadding(handshake) {
  const bytes = Buffer.from(handshake);
  for (let at = bytes.indexOf('\n') + 1, count = 0; count < 3; count++) {
    const end = at + 4 + bytes.readUInt32BE(at);
    bytes.fill(0, end - bytes[at + 4], end);
    at = end;
  }
  return bytes;
}
