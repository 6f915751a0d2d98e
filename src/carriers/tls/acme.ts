// Keeps a certificate from an ACME authority in the data folder, and decides when to order the next.
import { createHash, createPrivateKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf, UsageError } from '../../base/errors.ts';
import { replacePrivately } from '../../base/files.ts';
import type { Log } from '../../base/log.ts';
import type { Address } from '../../net/address.ts';
import { Cancellation, withTimeout } from '../../net/cancellation.ts';
import { AcmeError, type Authority } from './acme-session.ts';
import { readPemFile } from './certificate-files.ts';
import { trusting } from './client.ts';
import type { AcmeOptions, CertificateOptions, CertificateSource } from './live-certificate.ts';
import { type Certified, readKeyAndChain, readPems } from './pems.ts';

const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';
const ORDER_TIMEOUT_MS = 300_000;
const RENEW_AFTER_PART_OF_LIFE = 2 / 3;
/** These make four tries in the first hour. Let's Encrypt allows five failures. */
const FIRST_REST_MS = 60_000;
const REST_GROWTH = 4;
const LONGEST_REST_MS = 6 * 3_600_000;
const LONGEST_ASKED_REST_MS = 7 * 86_400_000;

type Place = Pick<CertificateOptions, 'hosts' | 'folder' | 'log'>;

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 16);

class AcmeSource implements CertificateSource {
  private readonly authority: Authority;
  private readonly hosts: readonly string[];
  private readonly listen: Address;
  private readonly log: Log;
  private readonly accountPath: string;
  /** The key and the chain share a file, so that a crash cannot part them. */
  private readonly certificatePath: string;
  private readonly closing = new Cancellation();
  private newest: Certified | undefined;
  private restsFrom = 0;
  private restsUntil = 0;
  private restMs = FIRST_REST_MS;

  constructor({ directory = LETS_ENCRYPT, email, listen, ca }: AcmeOptions, { hosts, folder, log }: Place) {
    const label = "the file of the directory's certificates";
    const trust = ca === undefined ? undefined : trusting(Buffer.from(readPemFile(ca, label)), label);
    this.authority = { directory, email, trust };
    this.hosts = [...new Set(hosts)].sort();
    this.listen = listen ?? { host: '::', port: 80 };
    this.log = log;
    // A trial authority's certificate must not pass for a real one's.
    const own = join(folder, 'acme', digest(directory));
    this.accountPath = join(own, 'account.pem');
    this.certificatePath = join(own, `certificate-${digest(this.hosts.join())}.pem`);
  }

  async restore(): Promise<void> {
    this.newest = await this.saved(this.certificatePath, readKeyAndChain);
  }

  /** By the calendar and not by a timer, which stands still while a machine sleeps. */
  poll(): Certified | undefined {
    if (Date.now() < this.dueAt()) this.restMs = FIRST_REST_MS;
    else if (!this.isResting()) void this.renew();
    return this.newest;
  }

  close(): void {
    this.closing.cancel();
  }

  /** A rest that began under a clock that has been set back since is over. */
  private isResting(): boolean {
    return Date.now() >= this.restsFrom && Date.now() < this.restsUntil;
  }

  private dueAt(): number {
    const { notBefore = 0, notAfter = 0 } = this.newest ?? {};
    return notBefore + (notAfter - notBefore) * RENEW_AFTER_PART_OF_LIFE;
  }

  /** It rests after a success too: under a wrong clock, each new certificate is due at once. */
  private async renew(): Promise<void> {
    let { restMs } = this;
    [this.restsFrom, this.restsUntil] = [-Infinity, Infinity];
    this.restMs = Math.min(restMs * REST_GROWTH, LONGEST_REST_MS);
    try {
      await this.order();
    } catch (error) {
      if (this.closing.reason) return;
      if (error instanceof AcmeError) restMs = Math.max(restMs, Math.min(error.retryAfterMs, LONGEST_ASKED_REST_MS));
      const nextTry = new Date(Date.now() + restMs).toISOString();
      this.log.error(`cannot ${this.newest ? 'renew the' : 'get a'} certificate`, { cause: messageOf(error), nextTry });
    }
    [this.restsFrom, this.restsUntil] = [Date.now(), Date.now() + restMs];
  }

  private async order(): Promise<void> {
    const { authority, hosts, listen, log } = this;
    log.info('ordering a certificate', { hosts: hosts.join() });
    const [{ orderCertificate }, account] = await Promise.all([import('./acme-order.ts'), this.account()]);
    const pems = await withTimeout(ORDER_TIMEOUT_MS, this.closing, (cancellation) =>
      orderCertificate({ authority, account, hosts, listen }, cancellation),
    );
    const certified = readPems(pems);
    if (!hosts.every(certified.names)) throw new Error('the authority sent a certificate for other hosts');
    await replacePrivately(this.certificatePath, pems.key + pems.cert).catch((error) =>
      log.warn('cannot save the certificate, so a restart will order another', { cause: messageOf(error) }),
    );
    this.newest = certified;
  }

  private async account(): Promise<KeyObject> {
    const saved = await this.saved(this.accountPath, createPrivateKey);
    if (saved) return saved;
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const pem = privateKey.export({ type: 'pkcs8', format: 'pem' });
    await replacePrivately(this.accountPath, pem);
    return createPrivateKey(pem);
  }

  /** Both files can be made anew, so a damaged one stops nothing. */
  private async saved<T>(file: string, read: (text: string) => T): Promise<T | undefined> {
    try {
      return read(await readFile(file, 'utf8'));
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') this.log.warn('a saved file will be replaced', { file, cause: messageOf(error) });
      return undefined;
    }
  }
}

export async function openAcme(options: AcmeOptions, place: Place): Promise<CertificateSource> {
  if (place.hosts.length === 0) throw new UsageError('ACME needs a host to get a certificate for');
  const source = new AcmeSource(options, place);
  await source.restore();
  return source;
}
