import { type Address, formatAddress, MAX_ADDRESS_BYTES, readAddress } from '../../../net/address.ts';
import { discard, gather } from '../../../net/gather.ts';
import type { Inbound } from '../../../net/inbound.ts';
import { forward } from '../../../net/relay.ts';
import type { ServerContext } from '../inbound.ts';
import type { StreamSecret } from '../secret.ts';
import { CipherStream, decryptDatagram, encryptDatagram, type IvFilter, loadKey } from './wire.ts';

export async function streamCipherServer(
  id: string,
  secret: StreamSecret,
  { router, replays, counters, log }: ServerContext,
): Promise<Required<Pick<Inbound, 'acceptStream' | 'acceptPacket'>>> {
  const key = await loadKey(secret, log);
  const admitStream: IvFilter = (iv) => replays.admitIv(iv, 'tcp');
  const admitDatagram: IvFilter = (iv) => replays.admitIv(iv, 'udp');
  return {
    async acceptStream(raw, arrival) {
      const { source, visit } = arrival;
      if (visit) visit.status = 'ERR_CIPHER';
      const stream = new CipherStream(raw, key, admitStream);
      const target = await gather(stream, MAX_ADDRESS_BYTES, readAddress).catch(() => undefined);
      // An address that parses is all the proof there is. Recording every IV would let noise flush the history.
      if (!target || !admitStream(stream.iv)) {
        counters.add(target ? 'shadowsocks.replay' : 'shadowsocks.unknownKey');
        if (visit && target) visit.status = 'ERR_REPLAY_CLIENT';
        return discard(raw);
      }
      if (stream.closed) return;
      visit?.identify(id);
      arrival.admit();
      await forward(stream, { source, key: id, target, hasData: stream.hasData, visit }, router);
    },
    acceptPacket(bytes, from, socket) {
      const request = decryptDatagram(key, admitDatagram, bytes);
      if (!request) return counters.add('shadowsocks.replayedDatagram');
      const reply = (data: Buffer, sender: Address): boolean => {
        const sealed = encryptDatagram(key, admitDatagram, sender, data);
        const sent = socket.send(sealed, from);
        if (sent && mapping) mapping.tally.udp.client.sent += sealed.length;
        return sent;
      };
      const mappingId = `${secret.method.name} ${formatAddress(from)} ${id}`;
      const mapping =
        router.findMapping(mappingId) ?? router.openMapping(mappingId, { source: from, key: id }, { reply });
      if (mapping) mapping.tally.udp.client.received += bytes.length;
      mapping?.send(request.data, request.address);
    },
  };
}
