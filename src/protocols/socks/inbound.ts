import { codeOf } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { gather, type Parser } from '../../net/gather.ts';
import type { Origin } from '../../net/inbound.ts';
import { authenticate, type Client, carryOut, connect, type Replies, refuse } from '../proxy/client.ts';
import { associate } from './associate.ts';
import { bind } from './bind.ts';
import * as socks4 from './socks4.ts';
import * as socks5 from './socks5.ts';
import { COMMAND, MAX_MESSAGE_BYTES, METHOD, type Message, NOWHERE, REPLY } from './socks5.ts';

interface Version extends Replies {
  readonly maxRequestBytes: number;
  readonly readRequest: Parser<Message>;
  readonly commands: readonly number[];
}

const SOCKS5: Version = {
  maxRequestBytes: MAX_MESSAGE_BYTES,
  readRequest: socks5.readMessage,
  commands: [COMMAND.connect, COMMAND.bind, COMMAND.associate],
  granted: (address = NOWHERE) => socks5.encodeMessage({ code: REPLY.succeeded, address }),
  failed: (error) => socks5.encodeMessage({ code: socks5.replyFor(error), address: NOWHERE }),
};

const SOCKS4: Version = {
  maxRequestBytes: socks4.MAX_REQUEST_BYTES,
  readRequest: socks4.readRequest,
  commands: [COMMAND.connect, COMMAND.bind],
  granted: (address) => socks4.encodeReply(socks4.STATUS.granted, address),
  failed: () => socks4.encodeReply(socks4.STATUS.rejected),
};

async function serveRequest(client: Client, origin: Origin, version: Version): Promise<void> {
  let request: Message;
  try {
    request = await gather(client.stream, version.maxRequestBytes, version.readRequest);
  } catch (error) {
    if (codeOf(error) !== 'EPROTO') throw error;
    return refuse(client.stream, version.failed(error));
  }
  const { code, address } = request;
  if (!version.commands.includes(code) || !client.context.commands.includes(code)) {
    return refuse(client.stream, version.failed(new NetError('EUNSUPPORTED', `command ${code} is not served`)));
  }
  if (code === COMMAND.connect) return connect(client, origin, address, version);
  return carryOut(client, version, () =>
    code === COMMAND.bind ? bind(client, origin, address, version) : associate(client, origin, version),
  );
}

export async function serveSocks5(client: Client): Promise<void> {
  const { stream } = client;
  const offered = await gather(stream, MAX_MESSAGE_BYTES, socks5.readGreeting);
  let origin = offered.includes(METHOD.none) ? await authenticate(client) : undefined;
  if (origin) stream.write(socks5.encodeChoice(METHOD.none));
  else {
    if (!offered.includes(METHOD.password)) return refuse(stream, socks5.encodeChoice(METHOD.unacceptable));
    stream.write(socks5.encodeChoice(METHOD.password));
    const login = await gather(stream, MAX_MESSAGE_BYTES, socks5.readLogin).catch((error) => {
      if (codeOf(error) !== 'EPROTO') throw error;
      return undefined;
    });
    origin = login && (await authenticate(client, login));
    if (!origin) return refuse(stream, socks5.encodeLoginStatus(false));
    stream.write(socks5.encodeLoginStatus(true));
  }
  return serveRequest(client, origin, SOCKS5);
}

export async function serveSocks4(client: Client): Promise<void> {
  // SOCKS4 carries no password, so it is served only where none is needed.
  const origin = await authenticate(client);
  if (!origin) return refuse(client.stream, socks4.encodeReply(socks4.STATUS.userRefused));
  return serveRequest(client, origin, SOCKS4);
}

export function refuseSocks5({ stream }: Client): void {
  refuse(stream, socks5.encodeChoice(METHOD.unacceptable));
}

export function refuseSocks4({ stream }: Client): void {
  refuse(stream, socks4.encodeReply(socks4.STATUS.rejected));
}
