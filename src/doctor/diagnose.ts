// From a link of any kind to the servers behind it, and what each check finds of them.
import type { Allows } from '../base/allows.ts';
import { Counters } from '../base/counters.ts';
import { messageOf } from '../base/errors.ts';
import { SILENT } from '../base/log.ts';
import { decodeText } from '../base/text.ts';
import { fetchVia } from '../carriers/fetch.ts';
import { ProviderError, readAccessKey } from '../config/dialects/outline/access-key.ts';
import { expandOutbound, IS_KEY_DOCUMENT } from '../config/links.ts';
import type { Config } from '../config/schema.ts';
import { OutboundGraph, optionsBehind, readOutbounds } from '../engine/outbounds.ts';
import { Parts, readBounded } from '../engine/parts.ts';
import { formatAddress, parseAddress, parseHost } from '../net/address.ts';
import { createDirect } from '../net/direct.ts';
import type { Resolver } from '../net/resolver.ts';
import type { Finding } from './findings.ts';
import { attempt, checkReach, type Examination } from './reach.ts';
import { checkTunnel, type Open, type Server, type Targets } from './tunnel.ts';

const MAX_DOCUMENT_BYTES = 1024 * 1024;
const MAX_SERVERS = 10;

export interface DoctorOptions extends Targets {
  readonly resolver: Resolver;
  readonly allows: Allows;
  readonly timeoutMs: number;
  /** Hears of each finding as it is made. */
  onFinding?(finding: Finding, subject: Subject): void;
}

export interface Subject {
  /** The protocol and its carriers, or "dynamic key". */
  readonly kind: string;
  readonly server: string;
  readonly findings: Finding[];
}

export interface Diagnosis {
  /** Whether a request passed through at least one server. */
  readonly works: boolean;
  readonly subjects: Subject[];
}

interface Found {
  readonly config: Config;
  readonly servers: Server[];
}

async function readDocument(text: string, allows: Allows): Promise<Found> {
  const { translation, tcp } = await readAccessKey(text, { name: 'the key', folder: '' }, { allows, isFetched: true });
  const config = { ...translation.config, allowPlugins: [...allows.plugins] };
  const behind = optionsBehind(readOutbounds(config), [tcp]);
  return { config, servers: behind.filter((options) => 'server' in options).slice(0, MAX_SERVERS) };
}

async function fetchDocument(url: URL, allows: Allows, exam: Examination): Promise<Found | undefined> {
  const host = { host: parseHost(url.hostname), port: Number(url.port || 443) };
  if (!(await checkReach(host, [{ type: 'tls' }], exam))) return undefined;
  const outcome = await attempt(exam.timeoutMs, async (cancellation) => {
    const limits = { cancellation, maxBytes: MAX_DOCUMENT_BYTES, followsRedirects: true };
    const { status, body } = await fetchVia(exam.direct, url, limits);
    if (status !== 200) throw new Error(`its host answered with status ${status}`);
    return readDocument(decodeText(body, 'the document'), allows);
  });
  if ('value' in outcome) {
    exam.note({ check: 'document', status: 'ok', detail: 'the key was fetched', ms: outcome.ms });
    return outcome.value;
  }
  const detail = outcome.error instanceof ProviderError ? outcome.error.words : messageOf(outcome.error);
  exam.note({ check: 'document', status: 'failed', detail, advice: 'Ask whoever gave you the key.' });
  return undefined;
}

async function examine(server: Server, config: Config, targets: Targets, exam: Examination): Promise<void> {
  // One behind another hop must not be contacted directly.
  if (!server.via && !(await checkReach(parseAddress(server.server), server.carriers ?? [], exam))) return;
  const opened: Parts[] = [];
  const open: Open = async (examined) => {
    const parts = new Parts(exam.log, exam.counters);
    opened.push(parts);
    const outbounds = readOutbounds({ ...config, outbounds: { ...config.outbounds, examined } });
    const ground = { resolver: exam.resolver, sockets: undefined, plugins: [], stateFolder: undefined, scope: 0 };
    const way = await new OutboundGraph({ ...ground, outbounds, parts }).way('examined');
    parts.takeOver();
    return way;
  };
  try {
    await checkTunnel(server, open, targets, exam);
  } finally {
    for (const parts of opened) parts.close();
  }
}

/** Throws a UsageError for a link that cannot be read. */
export async function diagnose(link: string, options: DoctorOptions): Promise<Diagnosis> {
  const { resolver, allows, timeoutMs } = options;
  const shared = { log: SILENT, counters: new Counters(), readFile: readBounded, direct: createDirect(resolver) };
  const subjects: Subject[] = [];

  function begin(kind: string, server: string): Examination {
    const subject: Subject = { kind, server, findings: [] };
    subjects.push(subject);
    function note(finding: Finding): void {
      subject.findings.push(finding);
      options.onFinding?.(finding, subject);
    }
    return { ...shared, resolver, timeoutMs, note };
  }

  async function find(): Promise<Found | undefined> {
    if (IS_KEY_DOCUMENT.test(link)) return readDocument(link, allows);
    const outbound = expandOutbound({ link, allowStreamCipher: allows.streamCiphers }, allows.plugins);
    if (outbound.type !== 'dynamic') return { config: {}, servers: [outbound as Server] };
    const url = new URL(outbound.url);
    return fetchDocument(url, allows, begin('dynamic key', url.host));
  }

  const { config = {}, servers = [] } = (await find()) ?? {};
  for (const server of servers) {
    const kind = [server, ...(server.carriers ?? []).toReversed()].map(({ type }) => type).join(' in ');
    await examine(server, config, options, begin(kind, formatAddress(parseAddress(server.server))));
  }
  const passes = ({ check, status }: Finding): boolean => check === 'target' && status === 'ok';
  return { works: subjects.some(({ findings }) => findings.some(passes)), subjects };
}
