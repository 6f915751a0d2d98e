import { authenticate, type Client, connect, type Replies, refuse } from '../proxy/client.ts';
import {
  encodeHead,
  encodeRefusal,
  type Field,
  fieldValue,
  LOGIN_NEEDED,
  readAuthority,
  readBasic,
  refusal,
  refusalFor,
} from './codec.ts';

const ESTABLISHED = encodeHead({ line: 'HTTP/1.1 200 Connection established', fields: [] });
const BAD_TARGET = refusal(400, 'CONNECT takes host:port, or [IPv6]:port.');

export const REPLIES: Replies = {
  granted: () => ESTABLISHED,
  failed: (error) => encodeRefusal(refusalFor(error)),
};

/** Serves a CONNECT whose head has been read. */
export async function serveConnect(client: Client, authority: string, fields: Field[]): Promise<void> {
  const origin = await authenticate(client, readBasic(fieldValue(fields, 'proxy-authorization')));
  if (!origin) return refuse(client.stream, encodeRefusal(LOGIN_NEEDED));
  const target = readAuthority(authority);
  if (!target) return refuse(client.stream, encodeRefusal(BAD_TARGET));
  return connect(client, origin, target, REPLIES);
}
