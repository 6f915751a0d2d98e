import { NetError } from '../../net/errors.ts';
import { Layer, type Stream } from '../../net/stream.ts';

const MAX_CLIENT_LINE_BYTES = 8 * 1024;
const MAX_SERVER_LINES_BYTES = 32 * 1024;

/** Only a server may send other lines first (RFC 4253, section 4.2). */
const OPENINGS = {
  client: { whole: /\n/, maxBytes: MAX_CLIENT_LINE_BYTES },
  server: { whole: /(?:^|\n)SSH-[^\n]*\n/, maxBytes: MAX_SERVER_LINES_BYTES },
};

/** Delivers all up to the peer's version line at once: of three or more reads, ssh2 keeps the first and the last. */
export class WholeVersionLine extends Layer {
  private readonly peer: keyof typeof OPENINGS;
  /** Absent once it has been delivered. */
  private opening: string | undefined = '';

  constructor(inner: Stream, peer: keyof typeof OPENINGS) {
    super(inner);
    this.peer = peer;
  }

  override onData(bytes: Buffer): void {
    if (this.opening === undefined) {
      this.deliver(bytes);
      return;
    }
    const { whole, maxBytes } = OPENINGS[this.peer];
    const text = this.opening + bytes.toString('latin1');
    if (whole.test(text.slice(0, maxBytes))) {
      this.opening = undefined;
      this.deliver(Buffer.from(text, 'latin1'));
    } else if (text.length < maxBytes) this.opening = text;
    else this.abort(new NetError('EPROTO', `the SSH ${this.peer} sent no version line`));
  }
}
