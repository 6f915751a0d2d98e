import { fillRandom, randomBelow } from '../../crypto/random.ts';
import { saltMemory } from '../../crypto/salt-filter.ts';
import { parseAddress } from '../../net/address.ts';
import type { Dialer, OutboundContext } from '../../net/dialer.ts';
import { ClientPackets } from '../proxy/packets.ts';
import { dialServer } from '../proxy/server.ts';
import { saltedCodec, sessionCodec } from './client-packets.ts';
import { type ClientKey, ClientStream } from './client-stream.ts';
import { isUnencrypted } from './methods.ts';
import { leavesLittleSalt, parsePrefix } from './prefix.ts';
import type { ShadowsocksOutboundOptions } from './schema.ts';
import { parseSecret, parseStreamSecret, type Secret } from './secret.ts';
import { identityOf } from './subkeys.ts';
import { unencryptedClient } from './unencrypted.ts';

/** A flow that opens with this many printable bytes is exempt from the blocking of fully encrypted traffic. */
const PRINTABLE_BYTES = 6;

export const identitiesOf = ({ identityKeys, key }: Secret): Buffer[] =>
  identityKeys.map((_, index) => identityOf(identityKeys[index + 1] ?? key));

function clientKey(secret: Secret, prefix: Buffer | undefined): ClientKey {
  const { method } = secret;
  const isFresh = saltMemory();
  return {
    secret,
    identities: identitiesOf(secret),
    isFresh,
    newSalt() {
      const salt = Buffer.allocUnsafe(method.keyBytes);
      fillRandom(salt, 0, salt.length);
      if (prefix) prefix.copy(salt);
      else for (let at = 0; at < PRINTABLE_BYTES; at++) salt[at] = 0x20 + randomBelow(0x7f - 0x20);
      if (method.edition === 2017) isFresh(salt);
      return salt;
    },
  };
}

export async function createOutbound(options: ShadowsocksOutboundOptions, context: OutboundContext): Promise<Dialer> {
  const { via, log, counters } = context;
  const server = parseAddress(options.server);
  if (isUnencrypted(options.method)) return unencryptedClient(server, context);
  const stream = parseStreamSecret(options);
  if (stream) return (await import('./stream-cipher/client.ts')).streamCipherClient(server, stream, context);
  const secret = parseSecret(options.method, options.password, options.key);
  const [prefix, udpPrefix] = [options.prefix, options.udpPrefix].map((text) => {
    const bytes = text === undefined ? undefined : parsePrefix(text, secret.method);
    if (bytes?.length && leavesLittleSalt(bytes, secret.method)) {
      log.warn('the prefix leaves under 16 random bytes of salt: use a shorter one', { bytes: bytes.length });
    }
    return bytes;
  });
  const key = clientKey(secret, prefix);
  const dialer: Dialer = {
    connect: async (target, dial) => new ClientStream(await dialServer(via, server, dial), key, target),
  };

  const openInner = via.openPackets?.bind(via);
  if (!openInner) return dialer;
  const onRefused = (): void => counters.add('shadowsocks.refusedReply');
  const salts = { add: saltMemory() };
  dialer.openPackets = ({ asker }) => {
    const codec = secret.method.edition === 2017 ? saltedCodec(secret, salts, udpPrefix) : sessionCodec(key);
    return new ClientPackets(openInner({ asker }), server, codec, onRefused);
  };
  return dialer;
}
