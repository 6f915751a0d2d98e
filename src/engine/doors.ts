// All the listening sockets, and the change from one config's to the next.
import { networkInterfaces } from 'node:os';
import type { Counters } from '../base/counters.ts';
import { asError, codeOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { type Address, formatAddress, parseAddress } from '../net/address.ts';
import { canonicalHost, ipFamily, isUnspecified } from '../net/ip.ts';
import { whyNotListening } from '../net/listen-failure.ts';
import type { Resolver } from '../net/resolver.ts';
import type { ListeningSockets } from '../net/sockets/types.ts';
import { type Door, type Network, networksOf, type Service, TcpDoor, UdpDoor } from './door.ts';
import type { Lobby } from './lobby.ts';

/** The port that TCP was given for port 0 may be taken for UDP. */
const FREE_PORT_ATTEMPTS = 16;

type NewDoor = (network: Network, address: Address, service: Service) => Door;

interface Wish {
  readonly service: Service;
  readonly at: Address;
  readonly keys: readonly [Network, string][];
}

function cannotListen({ listen, front }: Service, error: unknown): Error {
  if (front?.holdsMachine) return asError(error);
  const message = `cannot listen on ${listen}: ${whyNotListening(error)}`;
  return Object.assign(new Error(message, { cause: error }), { isAboutPort: true });
}

/** An interface stands for its first IPv4 address, or else its first IPv6 one that is not link-local. */
async function addressOf(host: string, resolver: Resolver): Promise<string> {
  if (ipFamily(host) !== 0) return host;
  const own = Object.entries(networkInterfaces()).find(([name]) => name === host)?.[1];
  const found = own
    ? (own.find(({ family }) => family === 'IPv4') ?? own.find(({ scopeid }) => !scopeid))?.address
    : ((await resolver.lookup(host, 4))[0] ?? (await resolver.lookup(host, 6))[0]);
  if (!found) throw new Error('no interface or host of that name has an address');
  return canonicalHost(found);
}

/** Sockets are known by where and how they listen, not by their inbound, so that a port can pass to another. */
async function wishOf(service: Service, resolver: Resolver): Promise<Wish> {
  service.inbound.beforeListening?.();
  const { host, port } = parseAddress(service.listen, '::');
  const at = { host: await addressOf(host, resolver), port };
  const place = JSON.stringify([at, port === 0 && service.name, service.socketOptions]);
  const keyOf = (network: Network): string =>
    JSON.stringify([network, place, network === 'tcp' && service.front?.identity]);
  return { service, at, keys: networksOf(service.inbound).map((network) => [network, keyOf(network)]) };
}

/** Opens the sockets that a config lacks, and can put everything back as it was. */
class Change {
  readonly doors = new Map<string, Door>();
  readonly owners = new Map<string, Service>();
  private readonly before: ReadonlyMap<string, Door>;
  private readonly wishes: readonly Wish[];
  private readonly newDoor: NewDoor;
  private readonly opened = new Set<Door>();
  private readonly closedEarly = new Set<Door>();

  constructor(before: ReadonlyMap<string, Door>, wishes: readonly Wish[], newDoor: NewDoor) {
    this.before = before;
    this.wishes = wishes;
    this.newDoor = newDoor;
  }

  async grant(wish: Wish): Promise<void> {
    if (wish.service.front?.holdsMachine) await this.makeRoom((door) => door.holdsMachine === true);
    // A door that stays has picked the port for the other.
    let at = wish.keys.map(([, key]) => this.before.get(key)).find(Boolean)?.address ?? wish.at;
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.openAll(wish, at);
      } catch (error) {
        const code = codeOf(error);
        const meansEveryAddress = wish.service.listen.trim().startsWith(':');
        if (code === 'EAFNOSUPPORT' && meansEveryAddress && at.host === '::') at = { host: '0.0.0.0', port: at.port };
        else if (
          code !== 'EADDRINUSE' ||
          attempt === FREE_PORT_ATTEMPTS ||
          (at.port !== 0 && !(await this.makeRoom((door) => door.address.port === at.port)))
        )
          throw error;
      }
    }
  }

  /** Another inbound on the same port, where one of the two listens on every address. */
  rivalOf({ service, at, keys }: Wish): Service | undefined {
    for (const [key, { network, address }] of this.doors) {
      const owner = this.owners.get(key);
      if (owner === service || address.port !== at.port || !keys.some(([wanted]) => wanted === network)) continue;
      if (isUnspecified(address.host) || isUnspecified(at.host)) return owner;
    }
    return undefined;
  }

  async undo(log: Log): Promise<void> {
    for (const door of this.opened) await door.close();
    for (const door of this.closedEarly) {
      await door.open().catch((error) => {
        log.error('cannot listen again', { address: formatAddress(door.address), cause: codeOf(error) });
      });
    }
  }

  private async openAll({ service, keys }: Wish, at: Address): Promise<void> {
    let address = at;
    const fresh: Door[] = [];
    try {
      for (const [network, key] of keys) {
        if ((this.owners.get(key) ?? service) !== service) throw new Error('another inbound listens there');
        let door = this.before.get(key);
        if (!door) {
          const front = network === 'tcp' ? service.front : undefined;
          door = front?.doorAt(address) ?? this.newDoor(network, address, service);
          fresh.push(door);
          await door.open();
        }
        address = door.address;
        this.doors.set(key, door);
        this.owners.set(key, service);
      }
    } catch (error) {
      for (const door of fresh) await door.close();
      throw error;
    }
    for (const door of fresh) this.opened.add(door);
  }

  /** A socket that is about to go may hold the port, under another host or with other options. */
  private async makeRoom(isInTheWay: (door: Door) => boolean): Promise<boolean> {
    const wanted = new Set(this.wishes.flatMap(({ keys }) => keys.map(([, key]) => key)));
    const leaving = [...this.before].flatMap(([key, door]) => (wanted.has(key) ? [] : door));
    const inTheWay = leaving.filter((door) => isInTheWay(door) && !this.closedEarly.has(door));
    for (const door of inTheWay) {
      await door.close();
      this.closedEarly.add(door);
    }
    return inTheWay.length > 0;
  }
}

export class Doors {
  private readonly log: Log;
  private readonly newDoor: NewDoor;
  private readonly doors = new Map<string, Door>();
  private readonly addresses = new Map<string, Address>();
  private readonly keysOfInbound = new Map<string, string[]>();
  /** Those of closed doors, until their last connection has ended. */
  private readonly draining = new Map<Lobby, Promise<void>>();

  constructor(log: Log, counters: Counters, sockets?: ListeningSockets) {
    this.log = log;
    this.newDoor = (network, address, { socketOptions }) =>
      new (network === 'tcp' ? TcpDoor : UdpDoor)(address, socketOptions, counters, sockets);
  }

  /** Listening sockets. */
  get size(): number {
    return this.doors.size;
  }

  get inbounds(): ReadonlyMap<string, Address> {
    return this.addresses;
  }

  /**
   * Opens what `services` need, or rejects and changes nothing. Returns the step that switches over to them, from the
   * inbounds in `replaced`.
   */
  async prepare(
    services: readonly Service[],
    resolver: Resolver,
    replaced = [...this.addresses.keys()],
  ): Promise<() => void> {
    const ownKeys = replaced.flatMap((name) => this.keysOfInbound.get(name) ?? []);
    const before = new Map(ownKeys.map((key) => [key, this.doors.get(key) as Door]));
    const wishes: Wish[] = [];
    for (const service of services) {
      wishes.push(await wishOf(service, resolver).catch((error) => Promise.reject(cannotListen(service, error))));
    }
    const clash = wishes.find(({ keys }) => keys.some(([, key]) => this.doors.has(key) && !before.has(key)));
    if (clash) throw cannotListen(clash.service, new Error('another inbound listens there'));
    const change = new Change(before, wishes, this.newDoor);
    for (const wish of wishes) {
      await change.grant(wish).catch(async (error) => {
        const rival = codeOf(error) === 'EADDRINUSE' ? change.rivalOf(wish) : undefined;
        await change.undo(this.log);
        throw cannotListen(wish.service, rival ? new Error(`the inbound "${rival.name}" has that port`) : error);
      });
    }
    return () => {
      for (const [key, door] of before) {
        this.doors.delete(key);
        if (!change.doors.has(key)) this.retire(door, false);
      }
      for (const name of replaced) {
        this.addresses.delete(name);
        this.keysOfInbound.delete(name);
      }
      for (const [key, service] of change.owners) {
        const door = change.doors.get(key) as Door;
        this.doors.set(key, door);
        for (const name of [service.name, ...(service.sharedWith ?? [])]) this.addresses.set(name, door.address);
        this.keysOfInbound.set(service.name, [...(this.keysOfInbound.get(service.name) ?? []), key]);
        door.serve(service);
      }
    };
  }

  /** Stops listening, and resolves when the last connection has ended. */
  async drain(): Promise<void> {
    for (const door of this.doors.values()) this.retire(door, true);
    this.doors.clear();
    await Promise.all(this.draining.values());
  }

  abortAll(): void {
    for (const lobby of this.draining.keys()) lobby.abortAll();
  }

  /** A plugin holds its port as long as it carries connections, and only at the end will no config want that port. */
  private retire(door: Door, isTheEnd: boolean): void {
    if (isTheEnd && door.stopAccepting) door.stopAccepting();
    else void door.close();
    const { lobby } = door;
    if (lobby)
      this.draining.set(
        lobby,
        lobby
          .drain()
          .then(() => door.close())
          .then(() => void this.draining.delete(lobby)),
      );
  }
}
