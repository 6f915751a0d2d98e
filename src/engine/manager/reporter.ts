// Tells a manager the traffic of each Shadowsocks port, as libev's ss-server does.
import { codeOf, messageOf } from '../../base/errors.ts';
import type { Config } from '../../config/schema.ts';
import type { Address } from '../../net/address.ts';
import { ipFamily } from '../../net/ip.ts';
import { localHostTowards, sockets } from '../../net/sockets/index.ts';
import { UnixSocket } from '../../net/sockets/native-unix.ts';
import { bytesThrough, type Host } from './host.ts';
import { writeStat } from './messages.ts';

const PERIOD_MS = 5000;

interface Line {
  send(bytes: Buffer): boolean;
  close(): void;
}

async function openLine(to: Address | string, { resolver }: Host): Promise<Line> {
  if (typeof to === 'string') {
    const socket = UnixSocket.open();
    return { send: (bytes) => socket.send(bytes, Buffer.from(to)), close: () => socket.close() };
  }
  const host = ipFamily(to.host)
    ? to.host
    : ((await resolver.lookup(to.host, 4))[0] ?? (await resolver.lookup(to.host, 6))[0]);
  if (!host) throw new Error('its name has no address');
  const socket = await sockets.bindUdp({ host: await localHostTowards(host, {}), port: 0 }, {});
  return { send: (bytes) => socket.send(bytes, { host, port: to.port }), close: () => socket.close() };
}

export class Reporter {
  private readonly to: Address | string;
  private readonly host: Host;
  private readonly running: () => Config;
  private readonly timer = setInterval(() => void this.report(), PERIOD_MS).unref();
  private line: Line | undefined;
  private isBusy = false;
  private isFailing = false;
  private closed = false;

  constructor(to: Address | string, host: Host, running: () => Config) {
    this.to = to;
    this.host = host;
    this.running = running;
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    this.line?.close();
  }

  private totals(): Map<number, number> {
    const totals = new Map<number, number>();
    for (const [name, { type }] of Object.entries(this.running().inbounds ?? {})) {
      if (type !== 'shadowsocks') continue;
      const { port } = this.host.address(name);
      totals.set(port, (totals.get(port) ?? 0) + bytesThrough(name, this.host));
    }
    return totals;
  }

  private async report(): Promise<void> {
    if (this.isBusy) return;
    this.isBusy = true;
    try {
      this.line ??= await openLine(this.to, this.host);
      if (this.closed) return this.line.close();
      // libev's manager takes one port from a datagram.
      for (const total of await this.host.inTurn(async () => this.totals())) {
        if (!this.line.send(Buffer.from(`${writeStat([total])}\0`))) throw new Error('it takes no datagram');
      }
      this.isFailing = false;
    } catch (error) {
      if (!this.isFailing && !this.closed)
        this.host.log.warn('cannot report to the manager', { cause: codeOf(error) ?? messageOf(error) });
      this.isFailing = true;
    } finally {
      this.isBusy = false;
    }
  }
}
