// Chooses a method of authentication among those on offer, and runs it.
import { isUtf8 } from 'node:buffer';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import { isLoopback } from '../../net/ip.ts';
import type { Stream } from '../../net/stream.ts';
import { refuse } from '../../protocols/proxy/client.ts';
import type { Credentials, Users } from '../../protocols/proxy/users.ts';
import { refuseSocks5, takeLogin } from '../../protocols/socks/inbound.ts';
import { encodeChoice, MAX_MESSAGE_BYTES, METHOD, readGreeting } from '../../protocols/socks/socks5.ts';
import type { Hooks } from './hooks.ts';
import { hasLogins } from './options.ts';
import type { SocksExchange, SocksOptions } from './types.ts';

const MAX_READ_BYTES = 0xffff;

type Method = NonNullable<SocksOptions['methods']>[number];

const refused = (): Error => new NetError('EAUTH', 'the login is refused');

async function identify(login: Credentials, users: Users, hooks: Hooks): Promise<string> {
  const { credentials } = hooks.settings;
  const listed = users.identify(login);
  if (listed !== undefined) return listed;
  // Other bytes would all read as U+FFFD, and so match one another.
  if (!credentials || !isUtf8(login.name) || !isUtf8(login.password)) throw refused();
  const name = login.name.toString();
  if ((await hooks.call('credentials', () => credentials(name, login.password.toString(), hooks.client))) === true)
    return name;
  throw refused();
}

async function runMethod(method: Method, stream: Stream, hooks: Hooks): Promise<string> {
  let isOver = false;
  let isReading = false;
  const exchange: SocksExchange = {
    async read(length) {
      if (!Number.isInteger(length) || length < 0 || length > MAX_READ_BYTES) {
        throw new RangeError(`a read takes 0 to ${MAX_READ_BYTES} bytes`);
      }
      if (isOver || isReading) throw new Error(isOver ? 'the login is over' : 'a read is under way already');
      if (length === 0) return Buffer.alloc(0);
      isReading = true;
      const bytes = await gather(stream, length, (all) =>
        all.length < length ? undefined : { value: Buffer.from(all), end: length },
      );
      isReading = false;
      return bytes;
    },
    write(bytes) {
      if (!isOver) stream.write(Buffer.from(bytes));
    },
  };
  try {
    const user = await hooks.call('methods', () => method(exchange, hooks.client));
    if (typeof user !== 'string' || user === '' || isReading) throw refused();
    return user;
  } finally {
    isOver = true;
  }
}

async function admitAnonymous(hooks: Hooks): Promise<void> {
  const { settings, client } = hooks;
  const { anonymous = !hasLogins(settings) && isLoopback(client.source.host) } = settings;
  const verdict = typeof anonymous === 'boolean' ? anonymous : await hooks.call('anonymous', () => anonymous(client));
  if (verdict !== true) throw new NetError('EAUTH', 'the client offers no login, and "anonymous" does not admit it');
}

/** Who the client is. Nothing if it is refused, and it has then been told. A login goes before none, to name the user. */
export async function logIn(stream: Stream, users: Users, hooks: Hooks): Promise<{ user?: string } | undefined> {
  const { methods = {}, credentials, users: listed } = hooks.settings;
  const offered = await gather(stream, MAX_MESSAGE_BYTES, readGreeting);
  const own = Object.entries(methods).find(([number]) => offered.includes(Number(number)));
  if (!own && (listed || credentials) && offered.includes(METHOD.password)) {
    return takeLogin(stream, (login) =>
      identify(login, users, hooks).then(
        (user) => ({ user }),
        (error) => void hooks.report(error),
      ),
    );
  }
  try {
    if (own) {
      stream.write(encodeChoice(Number(own[0])));
      return { user: await runMethod(own[1], stream, hooks) };
    }
    if (!offered.includes(METHOD.none)) throw new NetError('EAUTH', 'the client offers no method that is served');
    await admitAnonymous(hooks);
    stream.write(encodeChoice(METHOD.none));
    return {};
  } catch (error) {
    hooks.report(error);
    // An own method has said its own last words.
    if (own) refuse(stream, Buffer.alloc(0));
    else refuseSocks5({ stream });
    return undefined;
  }
}
