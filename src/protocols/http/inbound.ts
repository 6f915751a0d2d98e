import { codeOf } from '../../base/errors.ts';
import { importLater } from '../../base/later.ts';
import { gather, type Parsed } from '../../net/gather.ts';
import { type Client, refuse } from '../proxy/client.ts';
import { encodeRefusal, HEAD_TOO_LONG, type Head, MALFORMED, MAX_HEAD_BYTES, readHead, refusal } from './codec.ts';
import { serveConnect } from './connect.ts';

const loadPlain = importLater(() => import('./plain.ts'));

const CONNECT = 'CONNECT ';
const SOCKS_ONLY = refusal(400, 'This port is a SOCKS proxy, not an HTTP proxy.');

/** Consumes nothing. */
function opensWithConnect(bytes: Buffer): Parsed<boolean> | undefined {
  const opening = bytes.toString('latin1');
  if (!CONNECT.startsWith(opening)) return { value: false, end: 0 };
  return opening === CONNECT ? { value: true, end: 0 } : undefined;
}

/** CONNECT, which is nearly all traffic, stays on the bare stream. Only other requests load node:http. */
export async function serveHttp(client: Client): Promise<void> {
  const { stream } = client;
  if (!(await gather(stream, CONNECT.length, opensWithConnect))) {
    const { servePlain } = await loadPlain();
    return servePlain(client);
  }

  let head: Head;
  let seen = 0;
  try {
    head = await gather(stream, MAX_HEAD_BYTES, (bytes) => {
      seen = bytes.length;
      return readHead(bytes);
    });
  } catch (error) {
    if (codeOf(error) !== 'EPROTO') throw error;
    return refuse(stream, encodeRefusal(seen === MAX_HEAD_BYTES ? HEAD_TOO_LONG : MALFORMED));
  }
  const authority = /^CONNECT (\S+) HTTP\/1\.[01]$/.exec(head.line)?.[1];
  if (authority === undefined) return refuse(stream, encodeRefusal(MALFORMED));
  return serveConnect(client, authority, head.fields);
}

export function refuseHttp({ stream }: Client): void {
  refuse(stream, encodeRefusal(SOCKS_ONLY));
}
