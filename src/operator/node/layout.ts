// Keeps the relay's ports and rules in step with the keys, the blocks and the operator's own config.
import { messageOf } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import type { Config } from '../../config/schema.ts';
import type { Address } from '../../net/address.ts';
import { blockRules } from '../blocks.ts';
import type { Blocks } from '../model.ts';
import { isPortFree } from '../offline.ts';
import { aboutAddition, checkAddition, compose, keyInbounds, MAIN, type Rules, type Serving } from './compose.ts';
import type { Relay } from './relay.ts';

const RETRY_MS = 2000;

export class Layout {
  /** Where the keys without a port of their own are served. Port 0 stays until `open`. */
  address: Address;
  private readonly relay: Relay;
  private serving: Serving;
  private readonly log: Log;
  private addition: Config = {};
  private blocks: Rules = [];
  /** The last that `follow` has put into effect. */
  private followed: Blocks | undefined;
  private refusedBlocks: string | undefined;
  /** How many keys want each port. */
  private readonly wanted = new Map<number, number>();
  private readonly bound = new Set<number>();
  private readonly due = new Set<number>();
  private readonly failing = new Set<number>();
  private retryAt = 0;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(relay: Relay, serving: Serving, log: Log) {
    this.relay = relay;
    this.serving = serving;
    this.log = log;
    this.address = serving.listen;
  }

  /** All but the keys' own ports, which wait for `follow`. */
  async open(blocks: Blocks, addition: Config): Promise<void> {
    this.blocks = blockRules(blocks);
    await this.reload(addition);
    this.address = await this.relay.address(MAIN);
  }

  /** If it rejects, nothing has changed. */
  reload(addition: Config): Promise<void> {
    return this.inTurn(() => this.install(this.blocks, addition));
  }

  /** Also for the same inbounds, when a file of theirs has changed. If it rejects, nothing has changed. */
  offer(wayInbounds: Serving['wayInbounds']): Promise<void> {
    return this.inTurn(() => this.install(this.blocks, this.addition, { ...this.serving, wayInbounds }));
  }

  /** A trial takes its turn, or it would find the port taken by another trial, or by a bind that is under way. */
  async canServe(port: number): Promise<boolean> {
    const isServed = (): boolean => port === this.address.port || this.bound.has(port);
    return isServed() || this.inTurn(async () => isServed() || isPortFree(port));
  }

  /** One key more, or one fewer, is on that port of its own. */
  count(port: number, change: 1 | -1): void {
    const keys = (this.wanted.get(port) ?? 0) + change;
    if (keys > 0) this.wanted.set(port, keys);
    else this.wanted.delete(port);
    this.due.add(port);
  }

  /** Never rejects: what fails is logged once, and tried again by later calls. */
  follow(blocks: Blocks): Promise<void> {
    return this.inTurn(async () => {
      if (blocks !== this.followed) await this.followBlocks(blocks);
      if (performance.now() >= this.retryAt) {
        this.retryAt = performance.now() + RETRY_MS;
        for (const port of this.failing) this.due.add(port);
      }
      for (const port of this.due) {
        this.due.delete(port);
        await this.followPort(port);
      }
    });
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const done = this.turn.then(work);
    this.turn = done.catch(() => {});
    return done;
  }

  private async install(blocks: Rules, addition: Config, serving = this.serving): Promise<void> {
    checkAddition(serving, addition);
    await this.relay
      .reload(compose(serving, this.bound, blocks, addition))
      .catch((error) => Promise.reject(aboutAddition(error, blocks)));
    this.serving = serving;
    this.blocks = blocks;
    this.addition = addition;
  }

  private async followBlocks(blocks: Blocks): Promise<void> {
    const rules = blockRules(blocks);
    const text = JSON.stringify(rules);
    try {
      if (text !== JSON.stringify(this.blocks)) await this.install(rules, this.addition);
      this.followed = blocks;
      this.refusedBlocks = undefined;
    } catch (error) {
      if (text !== this.refusedBlocks) this.log.error('cannot apply the new blocks yet', { cause: messageOf(error) });
      this.refusedBlocks = text;
    }
  }

  private async followPort(port: number): Promise<void> {
    const isWanted = this.wanted.has(port);
    const hadFailed = this.failing.delete(port);
    if (isWanted === this.bound.has(port)) return;
    const inbounds = keyInbounds(this.serving, port);
    try {
      await (isWanted ? this.relay.amend({}, inbounds) : this.relay.amend(inbounds, {}));
      if (isWanted) this.bound.add(port);
      else this.bound.delete(port);
      if (hadFailed) this.log.info("a key's port is served now", { port });
    } catch (error) {
      this.failing.add(port);
      if (!hadFailed)
        this.log.error("cannot serve a key's port, and will keep trying", { port, cause: messageOf(error) });
    }
  }
}
