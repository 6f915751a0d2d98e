// Stands between a config and the engine when the config has `manager` or `reportTo`.
import { lchownSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { accountOf } from '../../base/account.ts';
import { codeOf, messageOf } from '../../base/errors.ts';
import { parseManagerAddress } from '../../config/manager-address.ts';
import type { Config } from '../../config/schema.ts';
import { UnixSocket } from '../../net/sockets/native-unix.ts';
import { checkConfig } from '../check.ts';
import type { Service } from '../door.ts';
import { checkManagement } from './check.ts';
import { type Book, Desk } from './desk.ts';
import type { Host } from './host.ts';
import type { PortRequest } from './messages.ts';
import { Ports, portFor } from './ports.ts';
import { Reporter } from './reporter.ts';

/** What `Engine.address` knows the manager's UDP socket by. */
const NAME = '(manager)';

const ADVICE: Record<string, string> = {
  EADDRINUSE: 'another program listens there, or the file is no socket',
  EACCES: 'this user cannot write to its folder',
};

export class Management implements Book {
  ports: Ports | undefined;
  private readonly host: Host;
  private readonly desk: Desk;
  private base: Config = {};
  private services: readonly Service[] = [];
  private unix: UnixSocket | undefined;
  private reporter: Reporter | undefined;

  constructor(host: Host) {
    this.host = host;
    this.desk = new Desk(host, this);
  }

  /** If it rejects, nothing has changed. */
  async apply(config: Config): Promise<void> {
    const { manager, reportTo } = config;
    await checkManagement(config, this.host.log, checkConfig);
    const base = manager && { ...config, manager };
    const ports = base && (this.ports?.over(base) ?? new Ports(base));
    const [listen, target] = [manager?.listen, reportTo].map((text) => text && parseManagerAddress(text));
    // `list` would hand a key's holder every password. A manager that we report to may be on this machine too.
    for (const address of [listen, target]) if (typeof address === 'object') this.protect(address.port);

    const services = manager && typeof listen === 'object' ? [this.udpService(manager.listen)] : [];
    const isSamePlace = manager?.listen === this.base.manager?.listen;
    const unix = isSamePlace ? this.unix : typeof listen === 'string' ? this.bind(listen, config.user) : undefined;
    try {
      await this.host.install(ports?.config() ?? config, services);
    } catch (error) {
      if (unix !== this.unix) unix?.close();
      throw error;
    }
    // For port 0. No socket has been read since it began to serve.
    if (services.length > 0) this.protect(this.host.address(NAME).port);

    if (unix !== this.unix) {
      this.unix?.close();
      if (unix) this.host.log.info('listening', { inbound: NAME, path: manager?.listen });
    }
    if (reportTo !== this.base.reportTo) {
      this.reporter?.close();
      this.reporter = target ? new Reporter(target, this.host, () => this.ports?.config() ?? this.base) : undefined;
    }
    this.base = config;
    this.ports = ports;
    this.services = services;
    this.unix = unix;
  }

  async change(port: number, request: PortRequest | undefined): Promise<void> {
    const ports = this.ports as Ports;
    const [before, after] = [ports.get(port), request && portFor(port, request, ports.base)];
    if (before && !before.request) {
      // The config's own inbounds may share their keys, and rules may name them.
      const next = ports.over(ports.base);
      next.set(port, after);
      await this.host.install(next.config(), this.services);
    } else await this.host.amend(Object.fromEntries(before?.inbounds ?? []), Object.fromEntries(after?.inbounds ?? []));
    ports.set(port, after);
  }

  close(): void {
    this.unix?.close();
    this.reporter?.close();
  }

  private protect(port: number): void {
    if (port !== 0) this.host.protect(port);
  }

  private udpService(listen: string): Service {
    return {
      name: NAME,
      inbound: { acceptPacket: (bytes, from, socket) => this.desk.receive(bytes, (text) => socket.send(text, from)) },
      listen,
      socketOptions: {},
      handshakeMs: 0,
      log: this.host.log,
      admitsSource: () => true,
      close() {},
    };
  }

  private bind(path: string, user: string | undefined): UnixSocket {
    const owner = accountOf(user);
    let socket: UnixSocket | undefined;
    try {
      mkdirSync(dirname(path), { recursive: true });
      socket = UnixSocket.bind(path, (bytes, from) => this.desk.receive(bytes, (text) => !!socket?.send(text, from)));
      if (owner) lchownSync(path, owner.uid, owner.gid);
      return socket;
    } catch (error) {
      socket?.close();
      throw new Error(`cannot listen on ${path}: ${ADVICE[codeOf(error) ?? ''] ?? messageOf(error)}`, { cause: error });
    }
  }
}
