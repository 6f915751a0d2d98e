// The method "none": address ‖ data, in a stream and in a datagram. No password is involved.
import { UsageError } from '../../base/errors.ts';
import {
  type Address,
  encodeAddress,
  formatAddress,
  MAX_ADDRESS_BYTES,
  readAddress,
  writeAddress,
} from '../../net/address.ts';
import type { Dialer, OutboundContext } from '../../net/dialer.ts';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import type { Inbound, InboundContext } from '../../net/inbound.ts';
import { forward } from '../../net/relay.ts';
import { borrowScratch, returnScratch } from '../../net/scratch.ts';
import { type ClientCodec, ClientPackets, comesFrom, type Unwrapped } from '../proxy/packets.ts';
import { dialServer } from '../proxy/server.ts';

function wrap(address: Address, data: Buffer, out: Buffer): Buffer {
  const dataAt = writeAddress(address, out, 0);
  return out.subarray(0, dataAt + data.copy(out, dataAt));
}

function unwrap(bytes: Buffer): Unwrapped {
  const header = readAddress(bytes);
  if (!header) throw new NetError('EPROTO', 'a datagram ends within its address');
  return { address: header.value, data: bytes.subarray(header.end) };
}

export function unencryptedServer(
  [first, ...others]: readonly { readonly id: string }[],
  { router, log }: InboundContext,
): Required<Pick<Inbound, 'acceptStream' | 'acceptPacket'>> {
  if (others.length > 0) {
    throw new UsageError(
      'the method "none" lets anyone in, so its key cannot share a port: give it an inbound of its own',
    );
  }
  const key = first?.id;
  log.warn('the method "none" encrypts nothing and checks no password: anyone who can reach this port can use it');
  return {
    async acceptStream(stream, arrival) {
      const target = await gather(stream, MAX_ADDRESS_BYTES, readAddress);
      const { source, visit } = arrival;
      visit?.identify(key);
      arrival.admit();
      await forward(stream, { source, key, target, hasData: stream.hasData, visit }, router);
    },
    acceptPacket(bytes, from, socket) {
      const { address, data } = unwrap(bytes);
      const reply = (answer: Buffer, sender: Address): boolean => {
        const out = borrowScratch();
        const wrapped = wrap(sender, answer, out);
        const sent = socket.send(wrapped, from);
        if (sent && mapping) mapping.tally.udp.client.sent += wrapped.length;
        returnScratch(out);
        return sent;
      };
      // Unlike the id of a sealed key's mapping, whose client is of another kind, after a change of method.
      const id = `none ${formatAddress(from)} ${key}`;
      const mapping = router.findMapping(id) ?? router.openMapping(id, { source: from, key }, { reply });
      if (mapping) mapping.tally.udp.client.received += bytes.length;
      mapping?.send(data, address);
    },
  };
}

export function unencryptedClient(server: Address, { via, log, counters }: OutboundContext): Dialer {
  log.warn('the method "none" encrypts nothing: unless a carrier or another hop does, targets and data can be read');
  const dialer: Dialer = {
    async connect(target, options) {
      const stream = await dialServer(via, server, options);
      stream.write(encodeAddress(target));
      return stream;
    },
  };
  const openInner = via.openPackets?.bind(via);
  if (!openInner) return dialer;
  const codec: ClientCodec = {
    seal: wrap,
    open: (bytes, _out, from) => (comesFrom(server, from) ? unwrap(bytes) : undefined),
  };
  const onRefused = (): void => counters.add('shadowsocks.refusedReply');
  dialer.openPackets = ({ asker }) => new ClientPackets(openInner({ asker }), server, codec, onRefused);
  return dialer;
}
