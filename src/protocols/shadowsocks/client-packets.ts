// A client's datagrams in each edition. A reply's sender is not checked: the seal proves more, and some servers answer
// from another address.
import { BoundedMap } from '../../base/bounded-map.ts';
import { ReplayWindow } from '../../crypto/replay-window.ts';
import type { SaltFilter } from '../../crypto/salt-filter.ts';
import type { ClientCodec } from '../proxy/packets.ts';
import type { ClientKey } from './client-stream.ts';
import { openSalted, openSession, SessionSealer, sealSalted } from './datagrams.ts';
import type { Secret } from './secret.ts';
import { FROM_SERVER, isTimely } from './timestamp.ts';

/** A server starts a new session when it restarts, or when its mapping has expired. */
const MAX_SERVER_SESSIONS = 16;

export function saltedCodec(secret: Secret, salts: Pick<SaltFilter, 'add'>, prefix?: Buffer): ClientCodec {
  return {
    seal: (to, data, out) => sealSalted(secret, to, data, out, salts, prefix),
    open(sealed, out) {
      const reply = openSalted(secret, sealed, out);
      return reply && salts.add(reply.salt) ? reply : undefined;
    },
  };
}

export function sessionCodec({ secret, identities }: Pick<ClientKey, 'secret' | 'identities'>): ClientCodec {
  const sealer = new SessionSealer(secret, identities);
  const windows = new BoundedMap<string, ReplayWindow>(MAX_SERVER_SESSIONS);
  return {
    seal: (to, data, out) => sealer.seal(to, data, out),
    open(sealed, out) {
      const reply = openSession(secret, FROM_SERVER, sealed, out);
      if (reply?.answers !== sealer.id || !isTimely(reply.clockOffset)) return undefined;
      if (!windows.has(reply.session)) windows.set(reply.session, new ReplayWindow());
      return windows.get(reply.session)?.accept(reply.packet) ? reply : undefined;
    },
  };
}
