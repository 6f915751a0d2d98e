// The modules of a config, in order. Each sees what those before it have changed. A block or an answer is final.
import { basename } from 'node:path';
import { BoundedMap } from '../../base/bounded-map.ts';
import type { Context } from '../../base/context.ts';
import { messageOf, UsageError, unknownName } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import type { Address } from '../../net/address.ts';
import { NetError } from '../../net/errors.ts';
import type { Flow, Origin } from '../../net/inbound.ts';
import { ipFamily } from '../../net/ip.ts';
import { comparableHost } from '../rules/domains.ts';
import type {
  AddressVerdict,
  Caller,
  HookName,
  HttpHeaders,
  HttpRequest,
  HttpResponse,
  QueryVerdict,
  ReadBody,
  Scripts,
} from './hooks.ts';
import type { Export, Module } from './module.ts';
import { typeName } from './record-types.ts';
import {
  type HeaderChanges,
  readAddressResult,
  readQueryResult,
  readRequestResult,
  readResponseResult,
} from './results.ts';

/** For each client's datagrams. */
const MAX_REMEMBERED_TARGETS = 64;

function describe({ inbound, origin, program: path = origin.program }: Caller): object {
  const { source, key } = origin;
  return { inbound, source: source.host, key, program: path ? { name: basename(path), path } : undefined };
}

function changed<T extends { headers: HttpHeaders }>(message: T, changes: { headers?: HeaderChanges }): T {
  const headers = Object.entries({ ...message.headers, ...changes.headers }).filter(([, value]) => value !== null);
  return { ...message, ...changes, headers: Object.fromEntries(headers) };
}

/** The connection was made, and judged, for one origin. */
function onSameOrigin(url: string, before: string): string {
  const after = new URL(url, before);
  if (after.origin !== new URL(before).origin) throw new UsageError('url: for another origin, answer with a redirect');
  return after.origin + after.pathname + after.search;
}

export class Chain implements Scripts {
  readonly usesPrograms: boolean;
  private readonly modules: readonly Module[];
  private readonly outbounds: readonly string[];
  private readonly counters: Context['counters'];
  private readonly reports: ReadonlyMap<Module, Log['warn']>;
  /** So that a script runs for each target of a mapping, and not for each datagram. */
  private readonly remembered = new WeakMap<Origin, BoundedMap<string, Partial<AddressVerdict>>>();

  constructor(modules: readonly Module[], outbounds: readonly string[], { log, counters }: Omit<Context, 'readFile'>) {
    this.usesPrograms = modules.some((module) => module.usesPrograms);
    this.modules = modules;
    this.outbounds = outbounds;
    this.counters = counters;
    this.reports = new Map(modules.map((module) => [module, throttled(log.error)]));
  }

  has(hook: HookName): boolean {
    return this.modules.some((module) => module.has(hook));
  }

  onQuery(caller: Caller, name: string, type: number): QueryVerdict {
    const query = { ...describe(caller), name, type: typeName(type) };
    let verdict: QueryVerdict = {};
    for (const module of this.having('onQuery')) {
      const said = this.ask(module, 'onQuery', [query], (result) => this.known(readQueryResult(result)));
      if (said.block) return { block: true };
      if (said.answer) return { answer: said.answer };
      verdict = { ...verdict, ...said };
    }
    return verdict;
  }

  onAddress(caller: Caller, target: Address, network: 'tcp' | 'udp'): AddressVerdict {
    if (network === 'tcp') return { target, ...this.judge(caller, target, network) };
    const verdicts = this.remembered.get(caller.origin) ?? new BoundedMap(MAX_REMEMBERED_TARGETS);
    this.remembered.set(caller.origin, verdicts);
    const key = `${target.port} ${target.host} ${caller.program}`;
    if (!verdicts.has(key)) {
      // It stays if the script fails.
      verdicts.set(key, { block: true });
      verdicts.set(key, this.judge(caller, target, network));
    }
    return { target, ...verdicts.get(key) };
  }

  async onRequest(caller: Caller, asked: HttpRequest, readBody: ReadBody): ReturnType<Scripts['onRequest']> {
    const who = describe(caller);
    let request = asked;
    for (const module of this.having('onRequest')) {
      const wants = this.wants(module, 'wantsRequestBody', [{ ...who, ...request, body: undefined }]);
      if (wants && !request.body) request = { ...request, body: await readBody() };
      const seen = { ...who, ...request, body: wants ? request.body : undefined };
      const { response, ...changes } = this.ask(module, 'onRequest', [seen], (result) => {
        const said = readRequestResult(result);
        return said.url === undefined ? said : { ...said, url: onSameOrigin(said.url, asked.url) };
      });
      request = changed(request, changes);
      if (!response) continue;
      return { request, response: changed({ status: 200, headers: {}, body: Buffer.alloc(0) }, response) };
    }
    return { request };
  }

  async onResponse(caller: Caller, sent: HttpRequest, first: HttpResponse, readBody: ReadBody): Promise<HttpResponse> {
    const request = { ...describe(caller), ...sent, body: undefined };
    let response = first;
    for (const module of this.having('onResponse')) {
      const wants = this.wants(module, 'wantsResponseBody', [{ ...response, body: undefined }, request]);
      if (wants && !response.body) response = { ...response, body: await readBody() };
      const seen = { ...response, body: wants ? response.body : undefined };
      response = changed(response, this.ask(module, 'onResponse', [seen, request], readResponseResult));
    }
    return response;
  }

  /** It has a target only if that was rewritten. */
  private judge(caller: Caller, asked: Address, network: 'tcp' | 'udp'): Partial<AddressVerdict> {
    let verdict: Partial<AddressVerdict> = {};
    for (const module of this.having('onAddress')) {
      const { host: written, port } = verdict.target ?? asked;
      const host = comparableHost(written);
      const sniffed = written === asked.host ? (caller.origin as Flow).name : undefined;
      const address = { ...describe(caller), network, host, port, name: ipFamily(host) === 0 ? host : sniffed };
      const said = this.ask(module, 'onAddress', [address], (result) => {
        const read = readAddressResult(result);
        if (read.direct && read.outbound !== undefined) throw new UsageError('give either direct or outbound');
        return this.known(read);
      });
      if (said.block) return { block: true };
      const target = { host: said.host ?? written, port: said.port ?? port };
      verdict = {
        ...(target.host !== asked.host || target.port !== asked.port ? { target } : {}),
        outbound: said.direct ? 'direct' : (said.outbound ?? verdict.outbound),
        intercept: said.intercept ?? verdict.intercept,
      };
    }
    return verdict;
  }

  private having(hook: HookName): Module[] {
    return this.modules.filter((module) => module.has(hook));
  }

  private wants(module: Module, hook: Export, given: readonly unknown[]): boolean {
    return module.has(hook) && this.ask(module, hook, given, Boolean);
  }

  private known<T extends { outbound?: string }>(said: T): T {
    if (said.outbound === undefined || this.outbounds.includes(said.outbound)) return said;
    throw unknownName('an outbound', said.outbound.slice(0, 80), this.outbounds);
  }

  private ask<T>(module: Module, hook: Export, given: readonly unknown[], read: (result: unknown) => T): T {
    try {
      return module.call(hook, given, read);
    } catch (cause) {
      this.counters.add('scripts.failed');
      this.reports.get(module)?.('a script failed, so its traffic is blocked', { problem: messageOf(cause) });
      throw new NetError('EBLOCKED', 'a script failed', { cause });
    }
  }
}
