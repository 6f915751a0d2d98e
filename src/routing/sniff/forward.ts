// Forwards a client of whom only the target's address is known, having read the name for the rules.
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import { parseDuration } from '../../base/units.ts';
import { NetError } from '../../net/errors.ts';
import { gather } from '../../net/gather.ts';
import type { Flow, InboundContext, Router } from '../../net/inbound.ts';
import { rewind } from '../../net/opening.ts';
import { forward, relay, whileOpen } from '../../net/relay.ts';
import { IGNORE, type Stream } from '../../net/stream.ts';
import { readName } from './names.ts';
import type { SniffOptions } from './schema.ts';

const CLIENT_FIRST_PORTS = [80, 443, 465, 853, 993, 995, 8080, 8443];
const MAX_OPENING_BYTES = 32 * 1024;
const NOTHING = Buffer.alloc(0);

/** Returns what cancels it. A busy process first reads what has arrived meanwhile. */
function deadline(ms: number, onPassed: () => void): () => void {
  let last: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => {
    last = setImmediate(onPassed);
  }, ms);
  return () => {
    clearTimeout(timer);
    clearImmediate(last);
  };
}

/** The first to send, end or close; nothing after `ms`. All are left paused, and lose no byte. */
function firstToSpeak(streams: readonly Stream[], ms?: number): Promise<Stream | undefined> {
  return new Promise((resolve) => {
    let isOver = false;
    const cancel = ms === undefined ? undefined : deadline(ms, () => finish(undefined));
    function finish(speaker: Stream | undefined): void {
      isOver = true;
      cancel?.();
      for (const stream of streams) stream.pause();
      resolve(speaker);
    }
    for (const stream of streams) {
      const onEnd = (): void => finish(stream);
      function onData(bytes: Buffer): void {
        stream.unread(bytes);
        finish(stream);
      }
      stream.attach({ ...IGNORE, onData, onEnd, onClose: onEnd });
      if (!isOver) stream.resume();
    }
  });
}

class Sniffer {
  private readonly ports: readonly number[];
  private readonly timeoutMs: number;
  private readonly otherPortsMs: number;
  private readonly router: Router;
  private readonly warn: Log['warn'];

  constructor(options: Exclude<SniffOptions, boolean>, router: Router, log: Log) {
    this.ports = options.ports ?? CLIENT_FIRST_PORTS;
    this.timeoutMs = parseDuration(options.timeout ?? '10s');
    this.otherPortsMs = parseDuration(options.otherPorts ?? '300ms');
    this.router = router;
    this.warn = throttled(log.warn);
  }

  async forward(client: Stream, flow: Flow): Promise<void> {
    if (!this.ports.includes(flow.target.port)) {
      await firstToSpeak([client], this.otherPortsMs);
      if (!client.hasData) return this.forwardSilent(rewind(client, NOTHING), flow);
    }
    await forward(client, { ...flow, name: await this.nameFrom(client), hasData: true }, this.router);
  }

  /** The server may be the one to speak first. But a hello that was merely late must not take the way for no name. */
  private async forwardSilent(client: Stream, flow: Flow): Promise<void> {
    const upstream = await this.router.connect(flow, whileOpen(client));
    let name: string | undefined;
    try {
      await firstToSpeak([client, upstream]);
      if (client.hasData) name = await this.nameFrom(client);
      if (name === undefined) return relay(rewind(client, NOTHING), rewind(upstream, NOTHING));
    } catch (error) {
      upstream.abort();
      throw error;
    }
    upstream.abort();
    await forward(client, { ...flow, name, hasData: true }, this.router);
  }

  /** Puts back all that it reads. Rejects, rather than guess, when the bytes that would tell do not come. */
  private async nameFrom(client: Stream): Promise<string | undefined> {
    const cancel = deadline(this.timeoutMs, () => client.abort(this.refusal('it sent no whole hello in time')));
    try {
      return await gather(client, MAX_OPENING_BYTES, (bytes) => {
        const reading = readName(bytes);
        if (!reading && bytes.length >= MAX_OPENING_BYTES) throw this.refusal('its hello is longer than 32 KiB');
        return reading && { value: reading.name, end: 0 };
      });
    } finally {
      cancel();
    }
  }

  private refusal(cause: string): Error {
    this.router.counters.add('sniff.refused');
    this.warn('refusing a client, since the rules need a name that cannot be read', { cause });
    return new NetError('EBLOCKED', cause);
  }
}

/** In place of `forward`, for an inbound with the key `sniff`. The client has been admitted, and is paused. */
export function sniffingForward(
  options: SniffOptions | undefined,
  { router, log }: Pick<InboundContext, 'router' | 'log'>,
): (client: Stream, flow: Flow) => Promise<void> {
  const sniffer = options !== false && new Sniffer(typeof options === 'object' ? options : {}, router, log);
  return (client, flow) =>
    sniffer && router.wantsName(flow) ? sniffer.forward(client, flow) : forward(client, flow, router);
}
