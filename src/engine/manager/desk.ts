// Answers the manager's requests, one at a time and in their order.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { throttled } from '../../base/throttle.ts';
import { isName } from '../../config/read/problems.ts';
import { bytesThrough, type Host } from './host.ts';
import {
  FAILED,
  MAX_REQUEST_BYTES,
  OK,
  PORT_TAKEN,
  type PortRequest,
  type Request,
  readPortRequest,
  readRequest,
  writeList,
  writeStat,
} from './messages.ts';
import type { Port, Ports } from './ports.ts';

const MAX_WAITING_BYTES = 8 * 1024 * 1024;
const BYTES_OF_AN_ENTRY = 512;
/** Between the datagrams of a long reply, which would overrun the client's buffer, and before another attempt. */
const PAUSE_MS = 5;
const ATTEMPTS = 20;

/** False if the datagram did not leave. */
export type Reply = (bytes: Buffer) => boolean;

export interface Book {
  /** Nothing while the config has no manager. */
  readonly ports: Ports | undefined;
  /** Without a request, the port is removed. If it rejects, nothing has changed. */
  change(port: number, request: PortRequest | undefined): Promise<void>;
}

function toPort(text: string): number | undefined {
  return /^\d{1,5}$/.test(text) && Number(text) >= 1 && Number(text) <= 0xffff ? Number(text) : undefined;
}

async function deliver(texts: readonly string[], reply: Reply): Promise<void> {
  for (const [index, text] of texts.entries()) {
    if (index > 0) await sleep(PAUSE_MS);
    for (let attempt = 1; !reply(Buffer.from(text)); attempt++) {
      // A client that has gone, or never reads, must not hold up the others.
      if (attempt === ATTEMPTS || index === 0) return;
      await sleep(PAUSE_MS);
    }
  }
}

export class Desk {
  private readonly host: Host;
  private readonly book: Book;
  private readonly warn: Log['warn'];
  /** What to add to a port's own count: an `add` starts it at 0, and a `stat` sets it. */
  private readonly offsets = new Map<number, number>();
  private queue: Promise<void> = Promise.resolve();
  private waitingBytes = 0;

  constructor(host: Host, book: Book) {
    this.host = host;
    this.book = book;
    this.warn = throttled(host.log.warn);
  }

  /** `datagram` is borrowed. */
  receive(datagram: Buffer, reply: Reply): void {
    const cost = datagram.length + BYTES_OF_AN_ENTRY;
    if (datagram.length > MAX_REQUEST_BYTES || this.waitingBytes + cost > MAX_WAITING_BYTES) {
      this.warn('the manager dropped a request that is too long, or one of too many');
      return;
    }
    const request = readRequest(datagram);
    this.waitingBytes += cost;
    this.queue = this.queue
      .then(async () => deliver(await this.host.inTurn(() => this.answer(request)), reply))
      .catch((error) => this.host.log.debug('the manager left a request unanswered', { cause: messageOf(error) }))
      .then(() => {
        this.waitingBytes -= cost;
        // A burst of requests must leave the relay its turns.
        return nextTurn();
      });
  }

  private async answer(request: Request): Promise<string[]> {
    const { ports } = this.book;
    if (!ports) return [];
    const { name } = request;
    if (name === 'add' || name === 'remove') return [await this.change(ports, request)];
    if (name === 'list') return writeList(ports.all());
    if (name === 'ping') return writeStat(ports.all().map((port) => [port.port, this.total(port)]));
    for (const [key, bytes] of name === 'stat' ? request.fields : []) {
      const port = ports.get(toPort(key) ?? 0);
      if (port && Number.isSafeInteger(bytes) && Number(bytes) >= 0) this.setTotal(port, Number(bytes));
    }
    return [];
  }

  private async change(ports: Ports, asked: Request): Promise<string> {
    const { request, ignored } = readPortRequest(asked);
    if (ignored.length > 0) {
      const keys = ignored.filter(isName).slice(0, 8).join(',');
      this.warn('the manager ignores values of the wrong type, and all from an unknown key on', { keys });
    }
    const isAdding = asked.name === 'add';
    const port = toPort(request.server_port ?? '');
    try {
      if (!request.server_port) throw new UsageError('it has no JSON with a "server_port"');
      if (!isAdding && !ports.get(port ?? 0)) return OK;
      if (port === undefined) throw new UsageError('"server_port" is not a number from 1 to 65535');
      if (isAdding && !request.password) throw new UsageError('it has no "password" in quotes');
      await this.book.change(port, isAdding ? request : undefined);
      const added = ports.get(port);
      if (added) this.setTotal(added, 0);
      else this.offsets.delete(port);
      this.host.log.info(isAdding ? 'added a port' : 'removed a port', { port });
      return OK;
    } catch (error) {
      this.warn('the manager refused a request', { request: asked.name, port, cause: messageOf(error) });
      return isAdding && error instanceof Error && 'isAboutPort' in error ? PORT_TAKEN : FAILED;
    }
  }

  private count({ inbounds }: Port): number {
    return inbounds.reduce((sum, [name]) => sum + bytesThrough(name, this.host), 0);
  }

  private total(port: Port): number {
    return Math.max(0, this.count(port) + (this.offsets.get(port.port) ?? 0));
  }

  private setTotal(port: Port, bytes: number): void {
    this.offsets.set(port.port, bytes - this.count(port));
  }
}
