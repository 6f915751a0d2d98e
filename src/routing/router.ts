import type { Counters } from '../base/counters.ts';
import { codeOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { throttled } from '../base/throttle.ts';
import type { Address } from '../net/address.ts';
import { type Cancellation, SharedTimeout } from '../net/cancellation.ts';
import type { Binding, Dialer, DialOptions } from '../net/dialer.ts';
import { NetError } from '../net/errors.ts';
import type { Flow, Mapping, MappingClient, Origin, Router } from '../net/inbound.ts';
import type { Stream } from '../net/stream.ts';
import type { MappingTable } from './mappings.ts';

const dialTimeout = new SharedTimeout(30_000);

export interface RouterParts {
  readonly outbound: Dialer;
  /** Whether the outbound is a proxy, whose failures concern the user, unlike those of single targets. */
  readonly isProxy: boolean;
  readonly permits: (dialled: Address) => boolean;
  readonly mappings: MappingTable;
  readonly log: Log;
  readonly counters: Counters;
}

const ownerOf = ({ key, source }: Origin): string => key ?? source.host;

/** One inbound's way out. */
export class InboundRouter implements Router {
  private readonly parts: RouterParts;
  private readonly mappings = new Map<string, Mapping>();
  private readonly warn: Log['warn'];

  constructor(parts: RouterParts) {
    this.parts = parts;
    this.warn = throttled(parts.log.warn);
  }

  get carriesPackets(): boolean {
    return this.parts.outbound.openPackets !== undefined;
  }

  async connect(flow: Flow, parent: Cancellation): Promise<Stream> {
    const { outbound, isProxy, counters } = this.parts;
    try {
      return await dialTimeout.run(parent, (own) =>
        outbound.connect(flow.target, this.options(flow, own, flow.hasData)),
      );
    } catch (error) {
      counters.add(codeOf(error) === 'EBLOCKED' ? 'tcp.refused' : 'tcp.dialFailed');
      if (isProxy && !parent.reason) this.warn('cannot reach the server', { cause: codeOf(error) });
      throw error;
    }
  }

  async bind(flow: Flow, cancellation: Cancellation): Promise<Binding> {
    const { outbound } = this.parts;
    if (!outbound.bind) throw new NetError('EUNSUPPORTED', 'the outbound cannot accept connections');
    return outbound.bind(flow.target, this.options(flow, cancellation));
  }

  findMapping(id: string): Mapping | undefined {
    return this.mappings.get(id);
  }

  openMapping(id: string, origin: Origin, client: MappingClient): Mapping | undefined {
    const conn = this.parts.outbound.openPackets?.(this.options(origin));
    const mapping = conn && this.parts.mappings.open(ownerOf(origin), client, conn, () => this.mappings.delete(id));
    if (mapping) this.mappings.set(id, mapping);
    return mapping;
  }

  private options(origin: Origin, cancellation?: Cancellation, sendsAtOnce = false): DialOptions {
    return { cancellation, permits: this.parts.permits, asker: ownerOf(origin), sendsAtOnce };
  }
}
