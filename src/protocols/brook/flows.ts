// A server's UDP. A flow is one client's datagrams to one target, whether they come as datagrams or in a stream.
import type { Address } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { MappingClient, Origin, Router } from '../../net/inbound.ts';
import type { Stream } from '../../net/stream.ts';
import { comesFrom } from '../proxy/packets.ts';
import { DatagramWriter } from './datagram-writer.ts';

/** How long a stream outlasts its last datagram, unless its mapping lives longer. */
const IDLE_MS = 60_000;
let streams = 0;

/** Brook's client takes every reply for its target's, so those of others are dropped. */
export class FlowClient implements MappingClient {
  send: (data: Buffer) => boolean;
  private readonly target: Address;

  constructor(target: Address, send: (data: Buffer) => boolean = () => false) {
    this.target = target;
    this.send = send;
  }

  reply(data: Buffer, from: Address): boolean {
    return comesFrom(this.target, from) && this.send(data);
  }
}

/** Each read and each write of `stream` is one datagram. */
export function relayDatagrams(stream: Stream, origin: Origin, target: Address, router: Router): void {
  const id = `stream ${streams++}`;
  const writer = new DatagramWriter();
  const client = new FlowClient(target, (data) => writer.send(data));
  const idle = setTimeout(() => (router.findMapping(id) ? idle.refresh() : stream.close()), IDLE_MS).unref();
  stream.attach({
    onData(data) {
      idle.refresh();
      const mapping = router.findMapping(id) ?? router.openMapping(id, origin, client);
      if (mapping) mapping.send(data, target);
      else stream.abort(new NetError('EBLOCKED', 'a limit refuses this client'));
    },
    onEnd: () => stream.close(),
    onDrain: () => writer.flowInto(stream),
    onClose() {
      clearTimeout(idle);
      router.findMapping(id)?.close();
    },
  });
  writer.flowInto(stream);
  stream.resume();
}
