import { codeOf } from '../../base/errors.ts';
import { NetError } from '../../net/errors.ts';
import { gather, type Parser } from '../../net/gather.ts';
import type { Origin } from '../../net/inbound.ts';
import type { Stream } from '../../net/stream.ts';
import {
  authenticate,
  type Client,
  type CommandContext,
  carryOut,
  connect,
  type Replies,
  refuse,
} from '../proxy/client.ts';
import type { Credentials } from '../proxy/users.ts';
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

export const SOCKS5: Version = {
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

/** Nothing if the request is malformed or its command is not among `commands`. The client has then been told. */
export async function takeRequest(
  stream: Stream,
  version: Version,
  commands: readonly number[],
): Promise<Message | undefined> {
  try {
    const request = await gather(stream, version.maxRequestBytes, version.readRequest);
    if (version.commands.includes(request.code) && commands.includes(request.code)) return request;
    refuse(stream, version.failed(new NetError('EUNSUPPORTED', `command ${request.code} is not served`)));
  } catch (error) {
    if (codeOf(error) !== 'EPROTO') throw error;
    refuse(stream, version.failed(error));
  }
  return undefined;
}

export function serveCommand(
  client: Client<CommandContext>,
  origin: Origin,
  { code, address }: Message,
  replies: Replies,
): Promise<void> {
  if (code === COMMAND.connect) return connect(client, origin, address, replies);
  return carryOut(client, replies, () =>
    code === COMMAND.bind ? bind(client, origin, address, replies) : associate(client, origin, replies),
  );
}

async function serveRequest(client: Client, origin: Origin, version: Version): Promise<void> {
  const request = await takeRequest(client.stream, version, client.context.commands);
  if (request) return serveCommand(client, origin, request, version);
}

/** The exchange of RFC 1929. Nothing if `identify` does not know the client, which has then been told. */
export async function takeLogin<Who>(
  stream: Stream,
  identify: (login: Credentials) => Promise<Who | undefined>,
): Promise<Who | undefined> {
  stream.write(socks5.encodeChoice(METHOD.password));
  const login = await gather(stream, MAX_MESSAGE_BYTES, socks5.readLogin).catch((error) => {
    if (codeOf(error) !== 'EPROTO') throw error;
    return undefined;
  });
  const who = login && (await identify(login));
  if (who === undefined) refuse(stream, socks5.encodeLoginStatus(false));
  else stream.write(socks5.encodeLoginStatus(true));
  return who;
}

export async function serveSocks5(client: Client): Promise<void> {
  const { stream } = client;
  const offered = await gather(stream, MAX_MESSAGE_BYTES, socks5.readGreeting);
  let origin = offered.includes(METHOD.none) ? await authenticate(client) : undefined;
  if (origin) stream.write(socks5.encodeChoice(METHOD.none));
  else if (offered.includes(METHOD.password)) origin = await takeLogin(stream, (login) => authenticate(client, login));
  else refuseSocks5(client);
  if (origin) return serveRequest(client, origin, SOCKS5);
}

export async function serveSocks4(client: Client): Promise<void> {
  // SOCKS4 carries no password, so it is served only where none is needed.
  const origin = await authenticate(client);
  if (!origin) return refuse(client.stream, socks4.encodeReply(socks4.STATUS.userRefused));
  return serveRequest(client, origin, SOCKS4);
}

export function refuseSocks5({ stream }: Pick<Client, 'stream'>): void {
  refuse(stream, socks5.encodeChoice(METHOD.unacceptable));
}

export function refuseSocks4({ stream }: Client): void {
  refuse(stream, socks4.encodeReply(socks4.STATUS.rejected));
}
