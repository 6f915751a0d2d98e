// An SSH server for `ssh -L`, `-D` and `-W`. ssh2 refuses whatever has no listener, and only forwarding has one here.
import type { Duplex } from 'node:stream';
import type { Algorithms, Connection } from 'ssh2';
import { at } from '../../base/errors.ts';
import { parseHost } from '../../net/address.ts';
import { Cancellation } from '../../net/cancellation.ts';
import { toDuplex } from '../../net/duplex.ts';
import { NetError } from '../../net/errors.ts';
import type { Arrival, Inbound, InboundContext, Origin } from '../../net/inbound.ts';
import { gatherOpening, turnAway } from '../../net/opening.ts';
import { relay } from '../../net/relay.ts';
import type { Stream } from '../../net/stream.ts';
import type { ServerContext } from '../shadowsocks/inbound.ts';
import { Channels } from './channels.ts';
import { type HostKey, hostKeyOf, keptHostKey } from './keys.ts';
import { Server } from './library.ts';
import { Logins } from './logins.ts';
import type { SshInboundOptions } from './schema.ts';
import { WholeVersionLine } from './version-line.ts';

/** Each key that an agent offers is one. */
const MAX_ATTEMPTS = 10;
const MAX_BYTES_BEFORE_LOGIN = 64 * 1024;
const MAX_CHANNELS = 512;
/** Beyond this, the user's oldest is closed. */
const MAX_CONNECTIONS_OF_A_USER = 64;
/** Beyond this, a client that does not read is not read either. */
const MAX_UNSENT_BYTES = 4 * 1024 * 1024;

/** No Diffie-Hellman groups and no compression: both would let a stranger keep the event loop busy. */
const ALGORITHMS: Algorithms = {
  kex: ['curve25519-sha256', 'curve25519-sha256@libssh.org', 'ecdh-sha2-nistp256'],
  serverHostKey: [
    'ssh-ed25519',
    'ecdsa-sha2-nistp256',
    'ecdsa-sha2-nistp384',
    'ecdsa-sha2-nistp521',
    'rsa-sha2-512',
    'rsa-sha2-256',
  ],
  compress: ['none'],
};

function forwardPorts(
  client: Connection,
  channels: Channels,
  origin: Origin,
  { router, counters, stopping }: ServerContext,
): void {
  const life = new Cancellation();
  let count = 0;
  // The goodbye follows all that the channels have sent.
  const endIfIdle = (): void => void (stopping?.reason && count === 0 && !life.reason && client.end());
  const leave = (): void => {
    count--;
    if (stopping?.reason) setImmediate(endIfIdle);
  };
  const unfollow = stopping?.onCancel(() => setImmediate(endIfIdle));
  client.on('close', () => {
    life.cancel();
    unfollow?.();
  });
  client.on('tcpip', async (accept, reject, { destIP, destPort: port }) => {
    let upstream: Stream | undefined;
    try {
      if (++count > MAX_CHANNELS) {
        counters.add('ssh.tooManyChannels');
        throw new NetError('EBLOCKED', 'too many channels');
      }
      if (port < 1 || port > 0xffff) throw new NetError('EPROTO', 'there is no such port');
      upstream = await router.connect({ ...origin, target: { host: parseHost(destIP), port } }, life);
      if (life.reason) throw life.reason;
      // It counts until both ends have closed it, since ssh2 keeps it for that long.
      const channel = channels.adopt(accept().once('close', leave), () => {}, { key: origin.key, counters });
      relay(channel, upstream);
    } catch {
      leave();
      upstream?.abort();
      if (life.reason) return;
      try {
        reject();
      } catch {
        // ssh2 throws once the client has gone.
      }
    }
  });
}

function boundInput(socket: Duplex, isLoggedIn: () => boolean): void {
  let received = 0;
  socket.on('data', (bytes: Buffer) => {
    received += bytes.length;
    if (!isLoggedIn() && received > MAX_BYTES_BEFORE_LOGIN) socket.destroy();
    else if (socket.writableLength > MAX_UNSENT_BYTES) socket.pause().once('drain', () => socket.resume());
  });
}

/** With a site behind the port, the client has to speak first, as OpenSSH does. */
async function speaksSsh(stream: Stream, arrival: Arrival): Promise<boolean> {
  const { value, read } = await gatherOpening(stream, arrival, 4, (bytes) =>
    bytes.length < 4 ? undefined : { value: bytes.toString('latin1') === 'SSH-', end: 0 },
  );
  if (!value) turnAway(stream, arrival, read);
  return value === true;
}

async function hostKeyFor({ hostKey: path }: SshInboundOptions, context: InboundContext): Promise<HostKey> {
  const { stateFolder, log } = context;
  const hostKey = await at(['hostKey'], async () =>
    path === undefined ? keptHostKey(stateFolder) : hostKeyOf(context.readFile(path)),
  );
  context.onStart?.(() => {
    log.info('SSH host key', { hostKey: hostKey.fingerprint });
    if ((path ?? stateFolder) === undefined)
      log.warn('without hostKey or a state folder, a restart changes the host key');
  });
  return hostKey;
}

export async function createInbound(options: SshInboundOptions, context: ServerContext): Promise<Inbound> {
  const logins = new Logins(options.users, context.ring);
  const { key } = await hostKeyFor(options, context);
  const connections = new Map<string | undefined, Set<Duplex>>();

  function enrol(user: string | undefined, socket: Duplex): void {
    const own = connections.get(user) ?? new Set();
    connections.set(user, own.add(socket));
    socket.on('close', () => own.delete(socket) && own.size === 0 && connections.delete(user));
    if (own.size > MAX_CONNECTIONS_OF_A_USER) [...own].find((each) => !each.destroyed)?.destroy();
  }

  function serve(stream: Stream, arrival: Arrival): void {
    if (stream.closed) return;
    const socket = toDuplex(new WholeVersionLine(stream, 'client'));
    const channels = new Channels(socket);
    let origin: Origin | undefined;
    let attempts = 0;
    // A server of its own, since ssh2 does not say which socket a client belongs to. It listens nowhere.
    const server = new Server({ hostKeys: [{ key } as never], algorithms: ALGORITHMS }, (client) => {
      client.on('error', () => socket.destroy());
      client.on('authentication', (attempt) => {
        if (++attempts > MAX_ATTEMPTS) return void socket.destroy();
        const user = logins.judge(attempt);
        if (!user) {
          if (attempt.method !== 'none') context.counters.add('ssh.badCredentials');
          return attempt.reject(['publickey', 'password']);
        }
        const isQuestion = attempt.method === 'publickey' && !attempt.signature;
        if (!isQuestion) {
          origin = { ...user, source: arrival.source };
          arrival.visit?.identify(user.key);
          arrival.admit();
          enrol(user.key, socket);
          forwardPorts(client, channels, origin, context);
        }
        attempt.accept();
      });
      boundInput(socket, () => origin !== undefined);
    });
    server.injectSocket(socket as never);
  }

  return {
    async acceptStream(stream, arrival) {
      if (!arrival.fallBack || (await speaksSsh(stream, arrival))) serve(stream, arrival);
    },
  };
}
