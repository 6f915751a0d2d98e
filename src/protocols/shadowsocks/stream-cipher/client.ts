import { saltMemory } from '../../../crypto/salt-filter.ts';
import { type Address, encodeAddress } from '../../../net/address.ts';
import type { Dialer, OutboundContext } from '../../../net/dialer.ts';
import { NetError } from '../../../net/errors.ts';
import type { Stream } from '../../../net/stream.ts';
import { type ClientCodec, ClientPackets, comesFrom } from '../../proxy/packets.ts';
import { dialServer } from '../../proxy/server.ts';
import { FIRST_DATA_WAIT_MS } from '../client-stream.ts';
import type { StreamSecret } from '../secret.ts';
import { CipherStream, decryptDatagram, encryptDatagram, type IvFilter, loadKey, type StreamKey } from './wire.ts';

class ClientStream extends CipherStream {
  /** Until it has left. */
  private request: Buffer | undefined;
  private readonly waiting: NodeJS.Timeout;

  constructor(inner: Stream, key: StreamKey, admit: IvFilter, target: Address) {
    super(inner, key, admit);
    this.request = encodeAddress(target);
    this.waiting = setTimeout(() => this.sendRequestAlone(), FIRST_DATA_WAIT_MS);
  }

  override onEnd(): void {
    if (this.decrypt || this.iv.length === 0) this.deliverEnd();
    else this.abort(new NetError('ECONNRESET', 'the connection ended in the middle of the IV'));
  }

  protected override onIv(): void {
    if (!this.admit(this.iv)) this.abort(new NetError('EPROTO', "the server's IV is repeated or reflected"));
  }

  protected override send(plain: Buffer): boolean {
    const { request } = this;
    this.request = undefined;
    return super.send(request ? Buffer.concat([request, plain]) : plain);
  }

  protected override sendEnd(): void {
    this.sendRequestAlone();
    super.sendEnd();
  }

  protected override release(error: Error | undefined): void {
    clearTimeout(this.waiting);
    super.release(error);
  }

  private sendRequestAlone(): void {
    if (this.request) this.send(Buffer.alloc(0));
  }
}

export async function streamCipherClient(
  server: Address,
  secret: StreamSecret,
  { via, log, counters }: OutboundContext,
): Promise<Dialer> {
  const key = await loadKey(secret, log);
  const [admitStream, admitDatagram] = [saltMemory(), saltMemory()];
  const dialer: Dialer = {
    connect: async (target, options) =>
      new ClientStream(await dialServer(via, server, options), key, admitStream, target),
  };
  const openInner = via.openPackets?.bind(via);
  if (!openInner) return dialer;
  const codec: ClientCodec = {
    seal: (to, data) => encryptDatagram(key, admitDatagram, to, data),
    open: (bytes, _out, from) => (comesFrom(server, from) ? decryptDatagram(key, admitDatagram, bytes) : undefined),
  };
  const onRefused = (): void => counters.add('shadowsocks.refusedReply');
  dialer.openPackets = ({ asker }) => new ClientPackets(openInner({ asker }), server, codec, onRefused);
  return dialer;
}
