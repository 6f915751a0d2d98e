// The site, the recording point and the tunnels, all on loopback. Clients, servers and the recorder each have a process.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Pems } from '../carriers/tls/pems.ts';
import type { Config } from '../config/schema.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { generatePassword } from '../protocols/shadowsocks/secret.ts';
import type { Shape } from '../shaping/shape.ts';
import { makeCertificate, SITE_NAME } from './certificate.ts';
import { Worker } from './processes.ts';
import type { Recording } from './recorder.ts';
import type { AuditedCarrier } from './report.ts';
import { LOOPBACK, type Ports, startSite } from './site.ts';
import { Browser } from './workload.ts';

export interface Subject {
  /** As `--shape` takes it. */
  readonly name: string;
  /** Absent for the control. */
  readonly shape?: Shape;
}

export interface Tunnel {
  readonly browser: Browser;
  readonly serverPort: number;
  readonly tapPort: number;
  readonly isPacedByLoop: boolean;
  readonly timestamps: 'kernel' | 'process';
  recording(): Promise<Recording>;
}

const at = (port: number): string => `${LOOPBACK}:${port}`;

export class Lab {
  private readonly pems: Pems;
  private readonly site: Ports & { close(): void };
  private readonly workers: Worker[] = [];
  private readonly recorder: Worker;

  private constructor(pems: Pems, site: Lab['site']) {
    this.pems = pems;
    this.site = site;
    // The observer is as good as this machine allows, whichever path is under audit.
    this.recorder = this.startWorker({ ...process.env, WINNOW_DATA_PATH: undefined });
  }

  static async open(): Promise<Lab> {
    const pems = await makeCertificate();
    return new Lab(pems, await startSite(pems));
  }

  /** Starts a server, and `count` clients that are recorded apart. */
  async tunnels(subject: Subject, carrier: AuditedCarrier, count: number): Promise<Tunnel[]> {
    const [server, clients] = [this.startWorker(), this.startWorker()];
    const key = { method: DEFAULT_METHOD, password: generatePassword(findMethod(DEFAULT_METHOD)) };
    return this.withCarriers(carrier, async ({ listening, dialling }) => {
      const inbound = { listen: at(0), network: 'tcp', allowPrivate: true, maxShapeRate: '4gbit' } as const;
      const { ports } = await server.ask('startEngine', {
        inbounds: { server: { type: 'shadowsocks', ...inbound, keys: [{ id: 'audit', ...key }], ...listening } },
      });
      const serverPort = ports.server as number;
      const connect = async (): Promise<Tunnel> => {
        const { port: tapPort, timestamps } = await this.recorder.ask('tap', serverPort);
        const shape = subject.shape && { shape: subject.name };
        const { ports, isPacedByLoop } = await clients.ask('startEngine', {
          inbounds: this.waysToSite(),
          outbounds: { server: { type: 'shadowsocks', server: at(tapPort), ...key, ...shape, ...dialling } },
          default: 'server',
        });
        const browser = new Browser({ tls: ports.tls as number, plain: ports.plain as number }, this.pems.cert);
        const recording = (): Promise<Recording> => this.recorder.ask('take', tapPort);
        return { browser, serverPort, tapPort, isPacedByLoop, timestamps, recording };
      };
      return Promise.all(Array.from({ length: count }, connect));
    });
  }

  close(): void {
    for (const worker of this.workers) worker.stop();
    this.site.close();
  }

  private startWorker(env?: NodeJS.ProcessEnv): Worker {
    const worker = new Worker(env);
    this.workers.push(worker);
    return worker;
  }

  private waysToSite(): Config['inbounds'] {
    const to = (port: number) => ({ type: 'tunnel', listen: at(0), network: 'tcp', target: at(port) }) as const;
    return { tls: to(this.site.tls), plain: to(this.site.plain) };
  }

  /** The TLS carrier reads files, which are there only while `start` runs. */
  private async withCarriers<T>(
    carrier: AuditedCarrier,
    start: (keys: { listening?: object; dialling?: object }) => Promise<T>,
  ): Promise<T> {
    if (carrier === 'tcp') return start({});
    const inner = carrier === 'tls' ? [] : [{ type: 'websocket', path: '/audit' }];
    if (carrier === 'ws') return start({ listening: { carriers: inner }, dialling: { carriers: inner } });
    const folder = await mkdtemp(join(tmpdir(), 'winnow-audit-'));
    const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
    try {
      await Promise.all([writeFile(cert, this.pems.cert), writeFile(key, this.pems.key)]);
      return await start({
        listening: { carriers: [{ type: 'tls', cert, key }, ...inner] },
        dialling: { carriers: [{ type: 'tls', ca: cert, serverName: SITE_NAME }, ...inner] },
      });
    } finally {
      await rm(folder, { recursive: true });
    }
  }
}
