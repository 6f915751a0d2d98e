// An outbound whose servers are named by a document that is fetched again and again: a dynamic key, which
// is believed for its host's certificate, or a bundle, which is believed for its signature alone.
import { join } from 'node:path';
import type { Allows } from '../base/allows.ts';
import type { Context } from '../base/context.ts';
import { at, ConfigError, messageOf } from '../base/errors.ts';
import { decodeText } from '../base/text.ts';
import { parseDuration } from '../base/units.ts';
import { type Fetched, fetchVia } from '../carriers/fetch.ts';
import { KeptCopy } from '../carriers/kept-copy.ts';
import { trusting } from '../carriers/tls/client.ts';
import { type AccessKey, ProviderError, readAccessKey } from '../config/dialects/outline/access-key.ts';
import { dynamicKeyUrl, mirrorUrl } from '../config/links.ts';
import { formatProblem } from '../config/read/problems.ts';
import type { Config } from '../config/schema.ts';
import { putInSessions, sessionOptionsOf, wantsSessions } from '../config/sessions.ts';
import type { Bundle } from '../crypto/bundle.ts';
import { type Cancellation, withTimeout } from '../net/cancellation.ts';
import type { Dialer, DialOptions, Outbound } from '../net/dialer.ts';
import { NetError } from '../net/errors.ts';
import { DeferredPackets, type PacketConn } from '../net/packets.ts';
import { Race } from '../net/race.ts';
import type { DynamicOptions } from '../routing/outbounds/schema.ts';
import type { Way } from '../routing/steering.ts';
import type { SessionOptions } from '../shaping/schema.ts';
import { KeyMirrors, mirrorsIn } from './key-mirrors.ts';
import { Parts } from './parts.ts';
import { Signer } from './signer.ts';

const MAX_BYTES = 1024 * 1024;
const FETCH_TIMEOUT_MS = 30_000;
/** A blocked host often stays silent, so the next way to the document is tried beside it. */
const NEXT_WAY_MS = 5000;
/** A fleet answers this with all of its nodes, where Outline's form would hold one. */
const HEADERS = { accept: 'text/uri-list, */*' };
/** A server that cannot be reached may have moved, so the key is fetched early, but no more often than this. */
const LEAST_REST_MS = 60_000;
const MAX_LOGGED_WARNINGS = 10;
const ORIGIN = { name: 'document', folder: '' };

export interface DynamicContext extends Context {
  /** The way to the key's host. */
  readonly via: Dialer;
  readonly plugins: Allows['plugins'];
  readonly stateFolder: string | undefined;
  /** Builds the outbounds of `config` among `parts`, on the same ground as `via`. */
  dialersOf(config: Config, parts: Parts): (name: string) => Promise<Way>;
}

interface Key {
  readonly tcp: Dialer;
  readonly udp: Dialer;
  warmUp(): void;
  readonly parts: Parts;
  /** Tells a changed key from one that was only fetched again. */
  readonly identity: string;
  readonly warnings: readonly string[];
  readonly bundle: Bundle | undefined;
}

class DynamicKey implements Outbound {
  readonly copy: KeptCopy<Key>;
  readonly mirrors: KeyMirrors;
  readonly openPackets: Outbound['openPackets'];
  private readonly context: DynamicContext;
  private readonly allows: Allows;
  private readonly sessions: SessionOptions;
  private isWarm = false;
  private readonly url: string;
  private readonly trust: ReturnType<typeof trusting> | undefined;
  private readonly signer: Signer | undefined;
  private announced: string | undefined;
  /** Those named by the last download. They count once its document has been accepted. */
  private namedMirrors: readonly string[] = [];

  constructor(
    { url, ca, signedBy, refresh = '1h', allowStreamCipher = false, ...rest }: DynamicOptions,
    context: DynamicContext,
  ) {
    this.context = context;
    this.sessions = sessionOptionsOf(rest);
    this.allows = { streamCiphers: allowStreamCipher, plugins: context.plugins };
    const folder = context.stateFolder && join(context.stateFolder, 'keys');
    if (signedBy !== undefined) {
      const readKey = (): string => decodeText(context.readFile(signedBy), 'the public key');
      this.signer = at(['signedBy'], () => new Signer(readKey(), folder, context.log));
    }
    this.url = at(['url'], () => (this.signer ? mirrorUrl(url) : dynamicKeyUrl(url)));
    this.trust = ca === undefined ? undefined : at(['ca'], () => trusting(context.readFile(ca), ca));
    this.mirrors = new KeyMirrors(this.url, folder, context.log);
    this.copy = new KeptCopy({
      kind: this.signer ? 'a signed list' : 'a dynamic key',
      url: this.signer?.id ?? this.url,
      refreshMs: parseDuration(refresh),
      folder,
      log: context.log,
      download: (closing) => this.download(closing),
      read: (bytes) => this.build(bytes),
      arrived: (key) => this.adopt(key),
    });
    if (context.via.openPackets || wantsSessions(this.sessions))
      this.openPackets = (options) => new DeferredPackets(this.packets(options));
  }

  start(): void {
    if (this.url.startsWith('http:'))
      this.context.log.warn('the mirror is not HTTPS, so the network can read the list, with its passwords');
    if (this.copy.value?.bundle) this.signer?.remember(this.copy.value.bundle);
    this.copy.value?.parts.takeOver();
    this.copy.start();
    // However young the saved copy is: a restart is how people ask for the new key.
    this.copy.hurry(0);
  }

  /** A key may change, so a refusal by its present server is only logged. */
  async warmUp(): Promise<void> {
    this.isWarm = true;
    this.copy.value?.warmUp();
  }

  close(): void {
    this.copy.close();
    this.copy.value?.parts.close();
  }

  async connect(...[target, options]: Parameters<Dialer['connect']>): ReturnType<Dialer['connect']> {
    const { tcp } = await this.current(options);
    try {
      return await tcp.connect(target, options);
    } catch (error) {
      this.copy.hurry(LEAST_REST_MS);
      throw error;
    }
  }

  private async packets(options: DialOptions): Promise<PacketConn> {
    const { udp } = await this.current(options);
    if (!udp.openPackets) throw new NetError('EUNSUPPORTED', "the dynamic key's servers carry no UDP");
    return udp.openPackets(options);
  }

  private async current({ cancellation }: DialOptions): Promise<Key> {
    await this.copy.arrival;
    if (cancellation?.reason) throw cancellation.reason;
    if (!this.copy.value) throw new NetError('ENETUNREACH', 'the dynamic key has not arrived');
    return this.copy.value;
  }

  private async fetch(via: Dialer, url: string, closing: Cancellation): Promise<Fetched> {
    // Over plain HTTP, anybody on the way could send us to a host of the local network.
    const limits = { maxBytes: MAX_BYTES, followsRedirects: this.url.startsWith('https:'), trust: this.trust };
    const fetched = await withTimeout(FETCH_TIMEOUT_MS, closing, (cancellation) =>
      fetchVia(via, url, { ...limits, headers: this.signer ? {} : HEADERS, cancellation }),
    );
    // A node that has lost its database fails so, and another may do better.
    if (!this.signer) return fetched.status < 500 ? fetched : this.refuse(fetched);
    // A forged answer counts as a blocked host, and no unsigned word of it is shown.
    if (fetched.status !== 200) throw new Error(`the mirror answered with status ${fetched.status}`);
    this.signer.refuseOlder(this.signer.verify(fetched.body));
    return fetched;
  }

  /** A host that is blocked may still be reached through the last good key, and one that is gone may have mirrors. */
  private async download(closing: Cancellation): Promise<Buffer> {
    const dialers = [this.context.via, this.copy.value?.tcp].filter((dialer) => dialer !== undefined);
    const race = new Race<Fetched>({ staggerMs: NEXT_WAY_MS, cancellation: closing });
    const urls = [...new Set([this.url, ...this.mirrors.urls])];
    race.enter(urls.flatMap((url) => dialers.map((dialer) => (own: Cancellation) => this.fetch(dialer, url, own))));
    race.closeEntries();
    const fetched = await race.winner;
    if (fetched.status !== 200) return this.refuse(fetched);
    // No signature covers a header.
    this.namedMirrors = this.signer ? [] : mirrorsIn(fetched.headers.link);
    return fetched.body;
  }

  /** An error document may come with any status. */
  private async refuse({ status, body }: Fetched): Promise<never> {
    const refusal = await this.parse(body).catch((error) => error);
    throw new Error(refusal instanceof ProviderError ? refusal.words : `the server answered with status ${status}`);
  }

  private async parse(bytes: Buffer): Promise<AccessKey> {
    return readAccessKey(decodeText(bytes, 'the document'), ORIGIN, { allows: this.allows, isFetched: true });
  }

  /** A server that has not changed keeps its part, and with it its plugin and what is known of its health. */
  private async build(bytes: Buffer): Promise<Key> {
    const { log, counters, dialersOf } = this.context;
    try {
      const bundle = this.signer?.verify(bytes);
      const { translation, tcp, udp } = await this.parse(bundle ? Buffer.from(bundle.list) : bytes);
      if (wantsSessions(this.sessions)) putInSessions(translation.config, tcp, this.sessions);
      const parts = new Parts(log, counters, this.copy.value?.parts);
      const dialerOf = dialersOf(translation.config, parts);
      const way = await dialerOf(tcp);
      return {
        tcp: way.dialer,
        udp: (wantsSessions(this.sessions) ? way : await dialerOf(udp)).dialer,
        warmUp: () => void way.warmUp?.().catch(() => {}),
        parts,
        identity: JSON.stringify([translation.config, tcp, udp, bundle?.serial]),
        bundle,
        warnings: translation.warnings.slice(0, MAX_LOGGED_WARNINGS).map(formatProblem),
      };
    } catch (error) {
      if (error instanceof ProviderError) throw new Error(error.words);
      // Its path is in the document's outbounds, not in the user's.
      throw error instanceof ConfigError ? new Error(messageOf(error)) : error;
    }
  }

  private adopt({ parts, identity, warnings, warmUp, bundle }: Key): void {
    if (bundle) this.signer?.remember(bundle);
    this.mirrors.replace(this.namedMirrors);
    parts.takeOver();
    if (this.isWarm) warmUp();
    if (identity === this.announced) return;
    this.announced = identity;
    if (bundle) this.context.log.info('fetched a signed list', { serial: bundle.serial });
    else this.context.log.info('fetched a dynamic key');
    for (const note of warnings) this.context.log.warn('mind the dynamic key', { note });
  }
}

export async function openDynamicKey(options: DynamicOptions, context: DynamicContext): Promise<Outbound> {
  const key = new DynamicKey(options, context);
  await Promise.all([key.copy.restore(), key.mirrors.restore()]);
  return key;
}
