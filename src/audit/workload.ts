// The pages, and a browser that loads them.
import http from 'node:http';
import { connect, type Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { SITE_NAME } from './certificate.ts';
import { sum } from './features.ts';
import { LOOPBACK, type Ports } from './site.ts';

const times = (count: number, kB: number): number[] => Array(count).fill(kB);

/** Each stage is the objects, in kB, that the one before leads to. `article` and `shop` weigh the same. */
const STAGES: Record<string, readonly (readonly number[])[]> = {
  idle: [],
  search: [[14], [3, 2]],
  login: [[6], [30, 12], [1]],
  article: [[45], [20, 25], [60]],
  shop: [[18], times(6, 10), times(12, 6)],
  mail: [[4], [190, 40], [2, 2, 2], [12]],
  gallery: [[10], [15], times(8, 38)],
  video: [[25], [70], [400]],
};
export const PAGES = Object.keys(STAGES);

const CONNECTIONS = 4;
const SIZE_SPREAD = 0.15;
const MOST_PAUSE_MS = 25;
const ADVERT_CHANCE = 0.3;
const TIMEOUT_MS = 120_000;

const between = (least: number, most: number): number => Math.round(least + Math.random() * (most - least));

export interface Plan {
  readonly label: string;
  readonly isTls: boolean;
  /** The bytes of each object, by stage. */
  readonly stages: readonly (readonly number[])[];
}

/** No two visits are alike: sizes vary, and some stages gain an advert. */
export function planVisit(page: string): Plan {
  const stages = (STAGES[page] ?? []).map((objects, stage) => [
    ...objects.map((kB) => between(kB * 1000 * (1 - SIZE_SPREAD), kB * 1000 * (1 + SIZE_SPREAD))),
    ...(stage > 0 && Math.random() < ADVERT_CHANCE ? [between(1000, 6000)] : []),
  ]);
  return { label: page, isTls: true, stages };
}

export const OPENINGS = ['tls', 'plain'];

/** One small object. Without TLS another exchange stands in for the handshake, so that round trips do not tell. */
export function planOpening(label: string): Plan {
  const isTls = label === 'tls';
  return { label, isTls, stages: [...(isTls ? [] : [[between(500, 6000)]]), [between(1000, 12_000)]] };
}

export class Browser {
  private readonly ports: Ports;
  private readonly trust: tls.SecureContext;

  constructor(ports: Ports, cert: string) {
    this.ports = ports;
    this.trust = tls.createSecureContext({ ca: cert });
  }

  /** Loads on new connections, and closes them. Returns the bytes that they carried, both ways. */
  async load({ isTls, stages }: Plan): Promise<number> {
    const wires: Socket[] = [];
    const createConnection = (): Socket => {
      const socket = connect({ host: LOOPBACK, port: isTls ? this.ports.tls : this.ports.plain, noDelay: true });
      wires.push(socket);
      return isTls ? tls.connect({ socket, servername: SITE_NAME, secureContext: this.trust }) : socket;
    };
    const agent = Object.assign(new http.Agent({ keepAlive: true, maxSockets: CONNECTIONS }), { createConnection });
    try {
      for (const objects of stages) {
        await sleep(between(0, MOST_PAUSE_MS));
        await Promise.all(objects.map((bytes) => fetchObject(agent, bytes)));
      }
      return sum(wires.map((wire) => wire.bytesRead + wire.bytesWritten));
    } finally {
      agent.destroy();
    }
  }
}

function fetchObject(agent: http.Agent, bytes: number): Promise<void> {
  const headers = { host: SITE_NAME, cookie: 'c'.repeat(between(200, 700)) };
  return new Promise((resolve, reject) => {
    const request = http.get({ agent, host: LOOPBACK, path: `/${bytes}`, headers, timeout: TIMEOUT_MS }, (response) =>
      finished(response.resume()).then(resolve, reject),
    );
    request.on('error', reject).on('timeout', () => request.destroy(new Error('a page did not load')));
  });
}
