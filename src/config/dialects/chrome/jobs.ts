// b97tsk/chrome, in its layouts of 2023 and of today. Each job becomes an inbound, an outbound and a rule of its name.
import { z } from 'zod';
import type { ConfigPath } from '../../../base/errors.ts';
import type { LogLevel } from '../../../base/log.ts';
import { findMethod } from '../../../protocols/shadowsocks/methods.ts';
import { locate, type Node } from '../../read/tree.ts';
import type { InboundOptions } from '../../schema.ts';
import { type DialectContext, hasAnyKey } from '../dialect.ts';
import { fromGoListen } from '../go.ts';
import { Translation } from '../translation.ts';
import { nameServer, readNameServers } from './dnstun.ts';
import { addWay, directWay, groupOf, readOver, STRATEGIES, type Strategy, type Way } from './over.ts';
import { DEFAULT_TIMING, readTiming, type Timing, timingFields } from './timing.ts';

const LEVELS = new Map<string, LogLevel>([
  ['none', 'error'],
  ['error', 'error'],
  ['warn', 'warn'],
  ['info', 'info'],
  ['debug', 'debug'],
  ['trace', 'debug'],
]);

const any = z.unknown().optional();
const log = z.object({ file: z.string().nullish(), level: z.string().nullish() }).nullish();
const settings = z.object({ log, ...timingFields }).catchall(z.unknown());

const listening = z.object({ on: z.string() });
const relaying = listening.extend({ over: any, ...timingFields });
const socks = relaying.extend({ dns: any });
const http = relaying.extend({ routes: any, redirects: any, rewritehosts: any });
const shadowsocks = relaying.extend({ method: z.string(), password: z.string() });
const tcptun = relaying.extend({ for: z.string() });
const httpfs = listening.extend({ dir: z.string() });
const balancer = listening.extend({ candidates: z.array(z.unknown()).min(1), ...timingFields });
const dnstun = relaying.extend({
  server: nameServer.nullish(),
  servers: z.array(nameServer).nullish(),
  ipv4: z.object({ only: z.boolean().nullish() }).nullish(),
  ...{ routes: any, redirects: any, cache: any, ttl: any, idle: any, read: any, write: any },
});

const SOCKS = { type: 'proxy', protocols: ['socks5'], commands: ['connect'] } satisfies Partial<InboundOptions>;

const isEmpty = (value: unknown): boolean => Object.keys(value ?? {}).length === 0;

class Jobs {
  private readonly translation: Translation;
  private readonly context: DialectContext;
  private readonly timing: Timing;

  constructor(translation: Translation, context: DialectContext, timing: Timing) {
    this.translation = translation;
    this.context = context;
    this.timing = timing;
  }

  /** Returns nothing for a job that does not listen. */
  inboundOf(name: string): InboundOptions | undefined {
    const { translation } = this;
    const service = /^[\p{L}\p{Nd}-]*/u.exec(name)?.[0] ?? '';
    if (Object.hasOwn(STRATEGIES, service)) return this.balancer(name, service as Strategy);
    switch (service) {
      case 'alias':
      case 'dummy':
        return undefined;
      case 'socks':
        return { ...SOCKS, listen: this.relaying(name, socks, ['dns']).listen };
      case 'http': {
        const { listen } = this.relaying(name, http, ['routes', 'redirects', 'rewritehosts']);
        return { type: 'proxy', protocols: ['http'], listen };
      }
      case 'tcptun': {
        const { listen, job } = this.relaying(name, tcptun);
        translation.trace(['inbounds', name, 'target'], [name, 'for']);
        return { type: 'tunnel', listen, network: 'tcp', target: job.for };
      }
      case 'shadowsocks':
        return this.shadowsocks(name);
      case 'dnstun':
        return this.dnstun(name);
      case 'httpfs': {
        const { on, dir } = translation.decode(httpfs, 'error', [name]);
        const root = expandGoVariables(translation, dir, [name, 'dir'], this.context);
        return { type: 'files', listen: this.listenOf(name, on), root };
      }
      case 'pprof':
        return void translation.warn([name], "Go's profiler has no counterpart, so this job is not started");
      case 'v2ray':
      case 'v2socks':
        return translation.refuse([name], `the service ${service} is not supported`);
    }
    const message = 'this names no service, such as socks, http, shadowsocks, tcptun or dnstun';
    if (hasAnyKey(locate(translation.root, [name]).value, 'on')) translation.refuse([name], message);
    return void translation.warn([name], `${message}, so it is ignored`);
  }

  private listenOf(name: string, on: string): string {
    return this.translation.at([name, 'on'], () => fromGoListen(on));
  }

  private addWayOf(name: string, job: Parameters<typeof readTiming>[1], bare: Way): Way {
    const timing = readTiming(this.translation, job, [name], this.timing);
    const way = bare.options.type === 'block' ? bare : { ...bare, options: { ...bare.options, ...timing } };
    this.translation.addRule({ inbound: [name], use: addWay(this.translation, name, way) }, [name]);
    return way;
  }

  /** `unsupported` are the keys that would send traffic another way. */
  private relaying<S extends z.ZodType<z.infer<typeof relaying>>>(
    name: string,
    schema: S,
    unsupported: readonly (keyof z.infer<S> & string)[] = [],
  ): { job: z.output<S>; listen: string; way: Way } {
    const { translation } = this;
    const job = translation.decode(schema, 'error', [name]);
    for (const key of unsupported) {
      if (!isEmpty(job[key])) translation.refuse([name, key], `${key} is not supported: write it as native rules`);
    }
    const bare =
      job.over === undefined ? directWay([name]) : readOver(translation, [name, 'over'], this.context.allows);
    return { job, listen: this.listenOf(name, job.on), way: this.addWayOf(name, job, bare) };
  }

  private balancer(name: string, strategy: Strategy): InboundOptions {
    const { translation, context } = this;
    const job = translation.decode(balancer, 'error', [name]);
    const members = job.candidates.map((_, index) =>
      readOver(translation, [name, 'candidates', index], context.allows),
    );
    this.addWayOf(name, job, groupOf(strategy, members, [name]));
    return { ...SOCKS, listen: this.listenOf(name, job.on) };
  }

  private shadowsocks(name: string): InboundOptions {
    const { translation } = this;
    const { listen, job } = this.relaying(name, shadowsocks);
    const { password } = job;
    const method = translation.at([name, 'method'], () => findMethod(job.method)).name;
    const node = locate(translation.root, [name, 'password']).value;
    const isRespelled =
      /^[+-]?(0[box][\da-f_]+|[\d_.]+(e[+-]?\d+)?)$/i.test(password) && !/^[1-9]\d{0,17}$/.test(password);
    if (isRespelled && node.kind === 'scalar' && !node.quoted) {
      translation.warn(
        [name, 'password'],
        'this is used as typed, while chrome may read it as a number and respell it',
      );
    }
    translation.warn([name], "as with chrome, clients can reach this machine's loopback and private networks");
    return { type: 'shadowsocks', listen, network: 'tcp', allowPrivate: true, keys: [{ id: name, method, password }] };
  }

  private dnstun(name: string): InboundOptions {
    const { translation } = this;
    const { listen, job, way } = this.relaying(name, dnstun, ['routes', 'redirects']);
    for (const key of ['ttl', 'idle', 'read', 'write'] as const) {
      if (!isEmpty(job[key])) translation.warn([name, key], 'this is ignored');
    }
    if (/^false$/i.test(String(job.cache))) translation.warn([name, 'cache'], 'answers are always cached');
    const servers = readNameServers(translation, { ...job, name, way });
    return { type: 'dns', listen, network: 'tcp', servers, drop: job.ipv4?.only ? ['AAAA'] : undefined };
  }
}

/** An unset variable is an error, where chrome would serve or write another path. */
function expandGoVariables(translation: Translation, text: string, from: ConfigPath, context: DialectContext): string {
  return text.replace(/\$(?:\{(\w+)\}|(\w+))/g, (_, braced?: string, bare?: string) => {
    const name = braced ?? (bare as string);
    const value = Object.hasOwn(context.environment, name) ? context.environment[name] : undefined;
    return value || translation.refuse(from, `the variable ${name} is not set`);
  });
}

export function translateChrome(tree: Node, context: DialectContext): Translation {
  const translation = new Translation(tree);
  const top = translation.decode(settings);
  const { file, level } = top.log ?? {};
  if (file || level) {
    const known = LEVELS.get(level?.toLowerCase() ?? '');
    if (level && !known)
      translation.warn(['log', 'level'], 'this is ignored: the levels are ERROR, WARN, INFO and DEBUG');
    const path = file ? expandGoVariables(translation, file, ['log', 'file'], context) : undefined;
    translation.config.log = { level: known, file: path };
    translation.trace(['log'], ['log']);
  }

  const jobs = new Jobs(translation, context, readTiming(translation, top, [], DEFAULT_TIMING));
  for (const name of Object.keys(top)) {
    const inbound = Object.hasOwn(settings.shape, name) ? undefined : jobs.inboundOf(name);
    if (inbound) translation.addInbound(name, inbound, [name]);
  }
  translation.config.default = 'block';
  return translation;
}
