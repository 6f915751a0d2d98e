// From the target that a client names to the addresses that it may reach: judge, rewrite, judge, resolve, judge.
import type { Address } from '../../net/address.ts';
import { blockedTarget, NetError } from '../../net/errors.ts';
import { canonicalHost, ipFamily } from '../../net/ip.ts';
import { findAddresses, type Hosts, type Resolver } from '../../net/resolver.ts';
import type { TargetPolicy } from '../../routing/target-policy.ts';
import { type Hooks, hookFailed } from './hooks.ts';
import { addressOf } from './options.ts';
import type { SocksRequest } from './types.ts';

const MAX_ADDRESSES_PER_FAMILY = 8;
/** How long one family's addresses wait for the other's. */
const OTHER_FAMILY_MS = 50;

export interface Destination {
  readonly target: Address;
  readonly isRewritten: boolean;
  /** The addresses that have passed, in the resolver's order. A name only if `dial` resolves it. */
  readonly hosts: Hosts;
}

export const ofFamily = (hosts: Hosts, family: number): Hosts => hosts.filter((host) => ipFamily(host) === family);

function askResolver(resolver: Resolver, name: string, asker: string): Promise<Hosts> {
  return new Promise((resolve, reject) => {
    let all: Hosts = [];
    let timer: NodeJS.Timeout | undefined;
    findAddresses(resolver, name, asker, {
      found(hosts) {
        all = [...all, ...hosts];
        timer ??= setTimeout(() => resolve(all), OTHER_FAMILY_MS);
      },
      done(error) {
        clearTimeout(timer);
        if (error) reject(error);
        else resolve(all);
      },
    });
  });
}

/** The targets of one command of one client. */
export class Targets {
  readonly hooks: Hooks;
  private readonly command: SocksRequest['command'];
  private readonly policy: TargetPolicy;
  private readonly resolver: Resolver;

  constructor(hooks: Hooks, command: SocksRequest['command'], policy: TargetPolicy, resolver: Resolver) {
    this.hooks = hooks;
    this.command = command;
    this.policy = policy;
    this.resolver = resolver;
  }

  request(target: Address, signal: AbortSignal, host = target.host): SocksRequest {
    return { client: this.hooks.client, command: this.command, target, ip: ipFamily(host) ? host : undefined, signal };
  }

  async judge(target: Address): Promise<void> {
    if (!(await this.allows(target))) throw new NetError('EBLOCKED', 'the allow hook refuses this target');
  }

  /** `asked` has passed `judge`. */
  async find(asked: Address): Promise<Destination> {
    const target = await this.rewritten(asked);
    const isRewritten = target.host !== asked.host || target.port !== asked.port;
    if (isRewritten) await this.judge(target);
    if (ipFamily(target.host) === 0) return { target, isRewritten, hosts: await this.hostsOf(target) };
    if (!this.permits(target)) throw blockedTarget();
    return { target, isRewritten, hosts: [target.host] };
  }

  private permits(address: Address): boolean {
    return this.policy.permits(address, this.hooks.settings.allowPrivate ?? false);
  }

  private async allows(target: Address, host?: string): Promise<boolean> {
    const { allow } = this.hooks.settings;
    return !allow || (await this.hooks.call('allow', (signal) => allow(this.request(target, signal, host)))) === true;
  }

  private async rewritten(asked: Address): Promise<Address> {
    const { rewrite } = this.hooks.settings;
    if (!rewrite) return asked;
    return this.hooks.call('rewrite', async (signal) =>
      addressOf((await rewrite(this.request(asked, signal))) ?? asked),
    );
  }

  private async hostsOf(target: Address): Promise<Hosts> {
    if (this.hooks.settings.resolve === 'dial') {
      if (this.command === 'connect') return [target.host];
      throw new NetError('ENOTFOUND', 'only dial resolves names, and it serves CONNECT alone');
    }
    const found = await this.resolved(target);
    if (found.length === 0) throw new NetError('ENOTFOUND', 'the name has no address');
    const permitted = found.filter((host) => this.permits({ host, port: target.port }));
    const hosts = permitted.filter(
      (host) => ofFamily(permitted, ipFamily(host)).indexOf(host) < MAX_ADDRESSES_PER_FAMILY,
    );
    const verdicts = await Promise.all(hosts.map((host) => this.allows(target, host)));
    if (!verdicts.includes(true)) throw new NetError('EBLOCKED', 'every address of this name is refused');
    return hosts.filter((_, at) => verdicts[at]);
  }

  private async resolved(target: Address): Promise<Hosts> {
    const { hooks } = this;
    const { resolve } = hooks.settings;
    if (typeof resolve !== 'function') return askResolver(this.resolver, target.host, hooks.client.source.host);
    const hosts = await hooks.call('resolve', (signal) => resolve(target.host, this.request(target, signal)), {
      keepsCodes: true,
    });
    if (Array.isArray(hosts) && hosts.every((host) => typeof host === 'string' && ipFamily(host))) {
      return [...new Set(hosts.map(canonicalHost))];
    }
    throw hookFailed('resolve', 'it must return a list of IP addresses');
  }
}
