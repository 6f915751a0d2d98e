// The listener for Prometheus. It stands behind a door like an inbound, and so reloads and stops as those do.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { Context } from '../../base/context.ts';
import { at, ConfigError } from '../../base/errors.ts';
import { readVersion } from '../../base/version.ts';
import type { MetricsOptions } from '../../config/metrics-schema.ts';
import type { Config } from '../../config/schema.ts';
import { gather } from '../../net/gather.ts';
import { encodeHead, readHead } from '../../protocols/http/codec.ts';
import { refuse as sendLast } from '../../protocols/proxy/client.ts';
import type { Service } from '../door.ts';
import type { Parts } from '../parts.ts';
import { render } from './series.ts';
import { METRICS, type Snapshot } from './snapshot.ts';

const DEFAULT_PATH = '/metrics';
const HEALTH_PATH = '/healthz';
const EXPOSITION_TYPE = 'text/plain; version=0.0.4; charset=utf-8';
const HEALTHY = Buffer.from('ok\n');
const NOT_FOUND = Buffer.from('Not Found\n');
const MAX_REQUEST_BYTES = 8192;
/** For the request and the whole reply. */
const DEADLINE_MS = 30_000;

type Measure = () => Promise<Snapshot>;

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
const isSame = (asked: string, secret: string): boolean => timingSafeEqual(digest(asked), digest(secret));

function reply(status: string, body: Buffer, method: string | undefined, type = 'text/plain'): Buffer {
  const head = encodeHead({
    line: `HTTP/1.1 ${status}`,
    fields: [
      ['Content-Type', type],
      ['Content-Length', String(body.length)],
      ['Connection', 'close'],
    ],
  });
  return method === 'HEAD' ? head : Buffer.concat([head, body]);
}

function checkedPath(path = DEFAULT_PATH): string {
  if (/^\/?[\w.~-]+(\/[\w.~-]+)*$/.test(path)) return path.replace(/^\/?/, '/');
  throw new ConfigError(['path'], 'the path of the metrics may hold only letters, digits and . _ ~ - between slashes');
}

async function create(options: MetricsOptions, measure: Measure, context: Context): Promise<Service> {
  const { tallies } = context.counters;
  const path = checkedPath(options.path);
  // Under a secret path, nothing else shows what this port is.
  const health = path === DEFAULT_PATH ? HEALTH_PATH : `${path}${HEALTH_PATH}`;
  const hasPlaces = options.countries !== undefined || options.networks !== undefined;
  const locate = hasPlaces ? (await import('./places.ts')).createLocator(options, context) : undefined;
  // Now, since a process that has become another user may be unable to.
  readVersion();

  async function answer(line: string): Promise<Buffer> {
    const [, method, asked = ''] = /^(GET|HEAD) ([^\s?]+)\S* HTTP\/1\.[01]$/.exec(line) ?? [];
    if (isSame(asked, path)) return reply('200 OK', await render(await measure()), method, EXPOSITION_TYPE);
    return isSame(asked, health) ? reply('200 OK', HEALTHY, method) : reply('404 Not Found', NOT_FOUND, method);
  }

  const service: Service = {
    name: METRICS,
    inbound: {
      async acceptStream(stream) {
        sendLast(stream, await answer((await gather(stream, MAX_REQUEST_BYTES, readHead)).line));
      },
    },
    listen: options.listen,
    socketOptions: {},
    handshakeMs: DEADLINE_MS,
    isUncounted: true,
    log: context.log,
    admitsSource: () => true,
    close: () => void Object.assign(tallies, { locate: undefined, timesSearches: false }),
  };
  return Object.assign(service, { start: () => Object.assign(tallies, { locate, timesSearches: true }) });
}

export function metricsService(config: Config, parts: Parts, measure: Measure): Promise<Service> {
  const options = config.metrics as MetricsOptions;
  if (config.inbounds?.[METRICS]) throw new ConfigError(['inbounds', METRICS], 'the key "metrics" takes this name');
  const recipe = { name: METRICS, options, logFields: { inbound: METRICS } };
  return at([METRICS], () => parts.get(recipe, (context) => create(options, measure, context)));
}
