// The HTTP disguise: what looks like a WebSocket upgrade, and then the bytes as they are.
import { randomBytes, randomInt } from 'node:crypto';
import { NetError } from '../../net/errors.ts';
import { encodeHead, type Field, readHead } from '../../protocols/http/codec.ts';
import { type Disguise, NOTHING } from './disguise.ts';
import type { ObfsClientOptions, ObfsServerOptions } from './schema.ts';

// As in the plugin, a process keeps its versions.
const AGENT = `curl/7.${randomInt(51)}.${randomInt(2)}`;
const SERVER = `nginx/1.${randomInt(11)}.${randomInt(12)}`;
const UPGRADE: Field[] = [
  ['Upgrade', 'websocket'],
  ['Connection', 'Upgrade'],
];

const nonce = (): string => randomBytes(16).toString('base64');
const foreign = (): Error => new NetError('EPROTO', "the peer does not speak simple-obfs's HTTP");

export function httpClient({ path = '/', method = 'GET' }: ObfsClientOptions, host: string, port: number): Disguise {
  return {
    hasRecords: false,
    wrap(payload) {
      const fields: Field[] = [
        ['Host', port === 80 ? host : `${host}:${port}`],
        ['User-Agent', AGENT],
        ...UPGRADE,
        ['Sec-WebSocket-Key', nonce()],
        ['Content-Length', String(payload.length)],
      ];
      return Buffer.concat([encodeHead({ line: `${method} ${path} HTTP/1.1`, fields }), payload]);
    },
    unwrap(bytes) {
      if (!'HTTP/1.1 101'.startsWith(bytes.toString('latin1', 0, 12))) throw foreign();
      const head = readHead(bytes);
      return head && { value: NOTHING, end: head.end };
    },
  };
}

export function httpServer({ host, method }: ObfsServerOptions): Disguise {
  const allows = (wanted: string | undefined, given = ''): boolean =>
    wanted === undefined || wanted.toLowerCase() === given.toLowerCase();
  return {
    hasRecords: false,
    wrap(payload) {
      const fields: Field[] = [
        ['Server', SERVER],
        ['Date', new Date().toUTCString()],
        ...UPGRADE,
        ['Sec-WebSocket-Accept', nonce()],
      ];
      return Buffer.concat([encodeHead({ line: 'HTTP/1.1 101 Switching Protocols', fields }), payload]);
    },
    unwrap(bytes) {
      if (!/^[A-Za-z]+( |$)/.test(bytes.toString('latin1', 0, 17))) throw foreign();
      const head = readHead(bytes);
      if (!head) return undefined;
      const { line, fields } = head.value;
      const field = (wanted: string): string | undefined => fields.find(([name]) => allows(wanted, name))?.[1];
      if (!line.endsWith(' HTTP/1.1') || field('upgrade') !== 'websocket') throw foreign();
      if (!allows(method, line.split(' ')[0]) || !allows(host, field('host')?.replace(/:\d+$/, ''))) throw foreign();
      return { value: NOTHING, end: head.end };
    },
  };
}
