// Opens a node's other ways in: their secrets, their files and their inbounds.
import { randomBytes, X509Certificate } from 'node:crypto';
import { join } from 'node:path';
import { messageOf } from '../../base/errors.ts';
import { replacePrivately } from '../../base/files.ts';
import type { ServerCarrierOptions } from '../../carriers/schemas.ts';
import { certSha256, type LiveCertificate } from '../../carriers/tls/live-certificate.ts';
import type { LiveInbound } from '../../engine/keys.ts';
import { EVERY_KEY } from '../../engine/live-keys.ts';
import { type Address, formatAddress } from '../../net/address.ts';
import { ipFamily } from '../../net/ip.ts';
import type { Store } from '../store/store.ts';
import type { Offer, ShadowsocksWay, WayName, WaySecrets } from '../ways.ts';
import { MAIN, type Serving } from './compose.ts';
import type { Node } from './node.ts';

/** Copies of what the store or an authority holds, since an inbound takes them as files. */
const CERTIFICATE_FILE = 'served-certificate.pem';
const HOST_KEY_FILE = 'served-ssh-host-key';

export interface WantedWays {
  /** Those at `https`. */
  readonly shared: readonly WayName[];
  readonly https?: Address;
  readonly obfs?: Address;
  readonly obfsMode: 'http' | 'tls';
  readonly ssh?: Address;
  readonly fallback?: string | { readonly folder: string };
  readonly preferred?: ShadowsocksWay;
}

export interface OfferOptions extends Pick<Serving, 'allowPrivate' | 'maxShapeRate'> {
  readonly ways: WantedWays;
  readonly node: Node;
  readonly folder: string;
  /** For the ways at `https`. */
  readonly certificate?: LiveCertificate;
  /** Whether links lean on authorities. They then hold no pin, even while the certificate is still awaited. */
  readonly expectsTrust: boolean;
}

const newWord = (): string => randomBytes(12).toString('base64url');

async function settleSecrets(store: Store, needsHostKey: boolean): Promise<WaySecrets> {
  const stored = (await store.settings()).waySecrets;
  if (stored && (stored.sshHostKey || !needsHostKey)) return stored;
  const made: WaySecrets = {
    websocketPath: `/${newWord()}`,
    packetPath: `/${newWord()}`,
    http2Path: `/${newWord()}`,
    brookPath: `/${newWord()}`,
    sshKeyword: randomBytes(16).toString('hex'),
    ...(needsHostKey && { sshHostKey: String((await import('../../protocols/ssh/keys.ts')).generateHostKey()) }),
  };
  const settings = await store.updateSettings(({ waySecrets }) => ({ waySecrets: { ...made, ...waySecrets } }));
  return settings.waySecrets ?? made;
}

function inboundsOf(options: OfferOptions, secrets: WaySecrets): [WayName, Address, LiveInbound][] {
  const { ways, folder, allowPrivate = false, maxShapeRate } = options;
  const { https, obfs, ssh, fallback } = ways;
  const pem = join(folder, CERTIFICATE_FILE);
  const tls = { type: 'tls', cert: pem, key: pem } as const;
  const at = (address: Address) => ({ listen: formatAddress(address), keyGroup: EVERY_KEY, allowPrivate });
  const carried = (address: Address, ...carriers: ServerCarrierOptions[]) =>
    ({ type: 'shadowsocks', ...at(address), keys: [] as never[], maxShapeRate, carriers }) as const;
  const all: [WayName, Address, LiveInbound][] = [];
  if (https) {
    const { websocketPath: path, packetPath, http2Path, brookPath } = secrets;
    const brook = carried(https, tls, { type: 'websocket', path: brookPath, raw: true });
    // Those with a path come first, since bare TLS has none to be told by.
    const shared: [WayName, LiveInbound][] = [
      ['websocket', { ...carried(https, tls, { type: 'websocket', path, packetPath }), fallback }],
      ['brook', { ...brook, type: 'brook', network: 'tcp', fallback }],
      ['http2', { ...carried(https, tls, { type: 'http2', path: http2Path }), network: 'tcp', fallback }],
      ['tls', { ...carried(https, tls), network: 'tcp', fallback }],
      ['quic', carried(https, { ...tls, type: 'quic' })],
    ];
    for (const [way, inbound] of shared) if (ways.shared.includes(way)) all.push([way, https, inbound]);
  }
  if (obfs) all.push(['obfs', obfs, { ...carried(obfs, { type: 'obfs', mode: ways.obfsMode }), network: 'tcp' }]);
  if (ssh) {
    const carriers = [{ type: 'ossh', keyword: secrets.sshKeyword } as const];
    all.push(['ssh', ssh, { type: 'ssh', ...at(ssh), users: [], hostKey: join(folder, HOST_KEY_FILE), carriers }]);
  }
  return all;
}

function selfSigned(cert: string, host: string): Offer['selfSigned'] {
  const parsed = new X509Certificate(cert);
  const isForHost = ipFamily(host) === 0 ? parsed.checkHost(host) : parsed.checkIP(host);
  return { pin: certSha256(cert).toLowerCase(), name: isForHost ? host : 'localhost' };
}

export async function offerWays(options: OfferOptions): Promise<void> {
  const { ways, node, folder, certificate, expectsTrust } = options;
  const secrets = await settleSecrets(node.store, ways.ssh !== undefined);
  const all = inboundsOf(options, secrets);
  const hostKey = ways.ssh && Buffer.from(secrets.sshHostKey ?? '');
  if (hostKey) await replacePrivately(join(folder, HOST_KEY_FILE), hostKey);
  const offer: Offer = {
    ports: Object.fromEntries(all.map(([way, { port }]) => [way, port])),
    preferred: ways.preferred,
    obfsMode: ways.obfsMode,
    selfSigned:
      certificate && !expectsTrust ? selfSigned(certificate.current.cert, (await node.node()).host) : undefined,
    sshFingerprint: hostKey && (await import('../../protocols/ssh/keys.ts')).hostKeyOf(hostKey).fingerprint,
  };

  async function install(): Promise<void> {
    const pems = certificate?.current;
    if (pems) await replacePrivately(join(folder, CERTIFICATE_FILE), `${pems.cert}\n${pems.key}`);
    await node.offer(Object.fromEntries(all.map(([way, , inbound]) => [`${MAIN}:${way}`, inbound])), offer);
  }

  let turn = install();
  certificate?.onChange(() => {
    turn = turn
      .then(install)
      .catch((error) => node.log.error('cannot serve the new certificate', { cause: messageOf(error) }));
  });
  await turn;
}
