// Connections as channels of a shared SSH connection, to a server whose key is known.
import type { AnyAuthMethod, ConnectConfig, ServerHostKeyAlgorithm, Client as SshClient } from 'ssh2';
import { at, UsageError } from '../../base/errors.ts';
import { type Address, parseAddress } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { Dialer, Outbound, OutboundContext } from '../../net/dialer.ts';
import { toDuplex } from '../../net/duplex.ts';
import { NetError, TargetError } from '../../net/errors.ts';
import type { Stream } from '../../net/stream.ts';
import { dialServer, negotiate } from '../proxy/server.ts';
import { Channels } from './channels.ts';
import { fingerprintOf, parseHostKey } from './fingerprint.ts';
import { parsePrivateKey } from './keys.ts';
import { Client } from './library.ts';
import type { SshOutboundOptions } from './schema.ts';
import { WholeVersionLine } from './version-line.ts';

const LOGIN_TIMEOUT_MS = 30_000;
const KEEP_ALIVE_MS = 20_000;
const IDLE_MS = 300_000;
/** Beyond this, another connection is opened. */
const MAX_CHANNELS = 256;
const ADMINISTRATIVELY_PROHIBITED = 1;

interface Settings {
  readonly via: Dialer;
  readonly server: Address;
  readonly fingerprint: string;
  readonly login: ConnectConfig;
}

interface Session {
  readonly client: SshClient;
  readonly channels: Channels;
}

function explain(error: Error & { level?: string }): Error {
  if (error.level === 'client-socket') return error;
  if (error.level === 'client-authentication') return new NetError('EAUTH', 'the SSH server refuses this login');
  // The library's message may quote the server.
  return new NetError('EPROTO', 'the SSH handshake failed', { cause: error });
}

function logIn(stream: Stream, { fingerprint, login }: Settings): Promise<Session> {
  return new Promise((resolve, reject) => {
    const [client, sock] = [new Client(), toDuplex(new WholeVersionLine(stream, 'server'))];
    const channels = new Channels(sock);
    const fail = (error: Error): void => {
      reject(error);
      stream.abort(error);
    };
    client.on('ready', () => resolve({ client, channels }));
    client.on('error', (error) => fail(explain(error)));
    client.on('close', () => reject(new NetError('ECONNRESET', 'the SSH server closed the connection')));
    function hostVerifier(key: Buffer): boolean {
      const shown = fingerprintOf(key);
      if (shown !== fingerprint) fail(new NetError('EAUTH', `the SSH server shows another host key: ${shown}`));
      return shown === fingerprint;
    }
    client.connect({ ...login, sock, hostVerifier, readyTimeout: 0, keepaliveInterval: KEEP_ALIVE_MS });
  });
}

function refusal({ reason }: Error & { reason?: unknown }): Error {
  if (typeof reason !== 'number') return new NetError('ECONNRESET', 'the SSH connection was lost');
  if (reason === ADMINISTRATIVELY_PROHIBITED)
    return new TargetError('EBLOCKED', 'the SSH server forbids this forwarding');
  return new TargetError('ECONNREFUSED', 'the SSH server did not connect to the target');
}

class Connection {
  private readonly life = new Cancellation();
  private readonly session: Promise<Session>;
  /** Those being opened count too. */
  private channels = 0;
  private isRetired = false;
  private idleTimer: NodeJS.Timeout | undefined;

  constructor(settings: Settings) {
    this.session = withTimeout(LOGIN_TIMEOUT_MS, this.life, async (cancellation) => {
      const stream = await dialServer(settings.via, settings.server, { cancellation });
      const session = await negotiate(stream, cancellation, () => logIn(stream, settings));
      session.client.on('end', () => this.retire()).on('close', () => this.retire());
      this.life.onCancel(() => session.client.end());
      return session;
    });
    this.session.catch(() => this.retire());
  }

  get hasRoom(): boolean {
    return !this.isRetired && this.channels < MAX_CHANNELS;
  }

  /** It takes no more channels, and ends after the last. */
  retire(): void {
    this.isRetired = true;
    clearTimeout(this.idleTimer);
    if (this.channels === 0) this.life.cancel();
  }

  open({ host, port }: Address, cancellation: Cancellation | undefined): Promise<Stream> {
    this.channels++;
    clearTimeout(this.idleTimer);
    return new Promise((resolve, reject) => {
      let hasFailed = false;
      const fail = (error: Error): void => {
        if (hasFailed) return;
        hasFailed = true;
        // After a change of network, silence is the only sign that the connection is dead.
        if (error instanceof NetError && error.code === 'ETIMEDOUT') this.retire();
        this.leave();
        reject(error);
      };
      const unlink = cancellation?.onCancel(fail);
      const ask = ({ client, channels }: Session): void => {
        if (hasFailed) return;
        client.forwardOut('127.0.0.1', 0, host, port, (error, channel) => {
          unlink?.();
          if (error) fail(refusal(error));
          else if (hasFailed) channels.adopt(channel, () => {}).abort();
          else resolve(channels.adopt(channel, () => this.leave()));
        });
      };
      this.session.then(ask).catch(fail);
    });
  }

  private leave(): void {
    if (--this.channels > 0) return;
    if (this.isRetired) this.life.cancel();
    else this.idleTimer = setTimeout(() => this.retire(), IDLE_MS).unref();
  }
}

/** A server has a key of each type, and must be asked for the one that is known. */
function algorithmsFor(type: string | undefined): ConnectConfig['algorithms'] {
  const names = type === 'ssh-rsa' ? ['rsa-sha2-512', 'rsa-sha2-256'] : type ? [type] : undefined;
  return { compress: ['none'], serverHostKey: names as ServerHostKeyAlgorithm[] | undefined };
}

export function createOutbound(options: SshOutboundOptions, { via, readFile }: OutboundContext): Outbound {
  const { username, password, privateKey, passphrase } = options;
  const { fingerprint, type } = at(['hostKey'], () => parseHostKey(options.hostKey ?? ''));
  const authHandler: AnyAuthMethod[] = [];
  if (privateKey !== undefined) {
    const key = at(['privateKey'], () => parsePrivateKey(readFile(privateKey), passphrase));
    authHandler.push({ type: 'publickey', username, key });
  }
  if (password !== undefined) authHandler.push({ type: 'password', username, password });
  if (authHandler.length === 0) throw new UsageError('an SSH outbound needs a password or a privateKey');
  const login = { username, authHandler, algorithms: algorithmsFor(type) } as ConnectConfig;
  const settings = { via, server: parseAddress(options.server), fingerprint, login };

  let current: Connection | undefined;
  let isClosed = false;
  return {
    connect(target, { cancellation }) {
      if (!current?.hasRoom) {
        current?.retire();
        current = new Connection(settings);
      }
      const opening = current.open(target, cancellation);
      if (isClosed) current.retire();
      return opening;
    },
    close() {
      isClosed = true;
      current?.retire();
    },
  };
}
