import type { Address } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import type { Origin } from '../../net/inbound.ts';
import { isUnspecified } from '../../net/ip.ts';
import { relay } from '../../net/relay.ts';
import { IGNORE, type Stream } from '../../net/stream.ts';
import type { Client, CommandContext, Replies } from '../proxy/client.ts';

const PEER_TIMEOUT_MS = 120_000;

/** Fires when the client leaves. Only reading shows that, so the first bytes that it sends early end the watch. */
function whileWaiting(stream: Stream): Cancellation {
  const cancellation = new Cancellation();
  stream.attach({
    ...IGNORE,
    onData: (bytes) => stream.unread(bytes),
    onEnd: () => cancellation.cancel(),
    onClose: (error) => cancellation.cancel(error),
  });
  stream.resume();
  return cancellation;
}

/** BIND has two replies: where we listen, and then who has connected. */
export function bind(client: Client<CommandContext>, origin: Origin, peer: Address, replies: Replies): Promise<void> {
  const { stream, arrival, context } = client;
  return withTimeout(PEER_TIMEOUT_MS, whileWaiting(stream), async (cancellation) => {
    const { address, accepted } = await context.router.bind({ ...origin, target: peer }, cancellation);
    const host = isUnspecified(address.host) ? arrival.local.host : address.host;
    stream.write(replies.granted({ host, port: address.port }));
    const { stream: incoming, from } = await accepted;
    stream.write(replies.granted(from));
    relay(stream, incoming);
  });
}
