// From a profile to every file of a deployment, with no effect on the outside.
import { randomBytes } from 'node:crypto';
import { posix } from 'node:path';
import { stringify } from 'yaml';
import { UsageError } from '../../base/errors.ts';
import { readVersion } from '../../base/version.ts';
import { readPemFile } from '../../carriers/tls/certificate-files.ts';
import { certSha256 } from '../../carriers/tls/live-certificate.ts';
import { flawOf, readPems } from '../../carriers/tls/pems.ts';
import { formatAddress, parseHost, parseLinkHost } from '../../net/address.ts';
import { firewallFiles, type Openings } from './firewall.ts';
import { gatewayInbound, OFFLINE_FILE, renderGateway } from './gateway/index.ts';
import { type Kept, keptPath, settle } from './kept.ts';
import { CONFIG, type Files, RECORD, SITE } from './layout.ts';
import type { MirrorEntry, ServedEntry } from './mirror/entry.ts';
import { choiceFor, type Profile } from './profile.ts';
import type { Program } from './program.ts';
import type { Contribution, DeployedRole, Opening, Secrets } from './role.ts';
import { ROLES } from './roles/index.ts';
import { serviceFiles } from './service.ts';
import type { Tree } from './tree.ts';

export const LAST_PROFILE = `${RECORD}/profile.json`;
export const OFFLINE_PAGE = `${SITE}/${OFFLINE_FILE}`;
const GATEWAY = 'gateway';
const CERTIFICATE = 'certificate.pem';

export interface Draft {
  readonly hasFirewall: boolean;
  /** Of the enabled roles and the gateway. */
  readonly openings: Openings;
  readonly downloads: readonly MirrorEntry[];
  /** `certSha256` is there for a self-signed certificate. */
  readonly gateway: { readonly url: string; readonly password: string; readonly certSha256?: string };
  /** The pages list what the mirror has. */
  files(served: readonly ServedEntry[]): Promise<Files>;
}

export const jsonOf = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

function fragmentOf(name: string, inbound: Contribution['inbound']): string {
  const head = '# Written by winnow deploy. Put settings of your own in another file of this folder.\n';
  return head + stringify({ inbounds: { [name]: inbound } }, { lineWidth: 0 });
}

/** The service gets a copy, since its user may not read where certbot and the like keep theirs. */
function copyOfCertificate({ cert, key }: NonNullable<Profile['certificate']>, host: string): string {
  const pems = { cert: readPemFile(cert, 'certificate.cert'), key: readPemFile(key, 'certificate.key') };
  const flaw = flawOf(readPems(pems), [host]);
  if (flaw) throw new UsageError(`apps would refuse the certificate: ${flaw}`);
  return `${pems.cert}\n${pems.key}`;
}

async function makeGatewaySecrets(host: string): Promise<Secrets> {
  const { makeSelfSigned } = await import('../../carriers/tls/self-signed.ts');
  return { password: randomBytes(12).toString('hex'), ...(await makeSelfSigned([host])) };
}

export async function draftOf(
  tree: Tree,
  profile: Profile,
  program: Program,
  isTaken: (port: number) => Promise<boolean>,
): Promise<Draft> {
  const host = parseLinkHost(profile.host);
  const listenOn = (port: number): string => formatAddress({ host: profile.bind ? parseHost(profile.bind) : '', port });
  const enabled = ROLES.filter((role) => choiceFor(role, profile).enabled);
  if (enabled.length === 0) throw new UsageError('every role is off: switch one on, or use winnow deploy remove');
  const tenants = [
    ...ROLES.map((role) => ({ ...role, ...choiceFor(role, profile), makeSecrets: () => role.makeSecrets(host) })),
    { name: GATEWAY, enabled: true, port: profile.gateway?.port, makeSecrets: () => makeGatewaySecrets(host) },
  ];
  const kept = await settle(tree, tenants, isTaken);

  const files: Files = new Map([...serviceFiles(program, readVersion()), [LAST_PROFILE, jsonOf(profile)]]);
  for (const [name, value] of kept) files.set(keptPath(name), jsonOf(value));
  // Fragments name files by relative paths, so that they run below any root.
  const certificate = profile.certificate && { cert: CERTIFICATE, key: CERTIFICATE };
  if (profile.certificate) files.set(`${CONFIG}/${CERTIFICATE}`, copyOfCertificate(profile.certificate, host));

  const openings = new Map<string, readonly Opening[]>();
  function add(name: string, part: Omit<Contribution, 'links'>): void {
    files.set(`${CONFIG}/${name}.yaml`, fragmentOf(name, part.inbound));
    for (const [file, text] of Object.entries(part.files ?? {})) files.set(`${CONFIG}/${name}/${file}`, text);
    openings.set(name, part.openings);
  }

  const roles: DeployedRole[] = [];
  for (const role of enabled) {
    const { port, secrets } = kept.get(role.name) as Kept;
    const pathOf = (file: string): string => `${role.name}/${file}`;
    const contribution = await role.contribute({ host, port, listen: listenOn(port), secrets, certificate, pathOf });
    add(role.name, contribution);
    roles.push({ ...role, port, links: contribution.links });
  }

  const { port, secrets } = kept.get(GATEWAY) as Kept;
  const { password = '', cert = '', key = '' } = secrets;
  const own = { cert: `${GATEWAY}/${CERTIFICATE}`, key: `${GATEWAY}/${CERTIFICATE}` };
  const root = posix.relative(CONFIG, SITE);
  add(GATEWAY, {
    inbound: gatewayInbound({ listen: listenOn(port), root, password, certificate: certificate ?? own }),
    files: certificate ? undefined : { [CERTIFICATE]: cert + key },
    openings: [{ network: 'tcp', port }],
  });

  const { firewall = {}, mirror = {} } = profile;
  const hasFirewall = firewall.enabled ?? true;
  const others = (['tcp', 'udp'] as const).flatMap((network) =>
    (firewall[network] ?? []).map((port) => ({ network, port })),
  );
  const closing = hasFirewall ? firewallFiles(new Map([...openings, ['profile', others]])) : [];
  const clients = mirror.clients === false ? [] : enabled.flatMap(({ downloads }) => downloads);
  return {
    hasFirewall,
    openings,
    downloads: [...clients.map((each) => ({ ...each, platforms: [...each.platforms] })), ...(mirror.downloads ?? [])],
    gateway: {
      url: `https://${formatAddress({ host, port })}/`,
      password,
      certSha256: certificate ? undefined : certSha256(cert),
    },
    async files(downloads) {
      const pages = await renderGateway({ host, port, roles, downloads });
      const site = Object.entries(pages).map(([path, text]) => [`${SITE}/${path}`, text] as const);
      return new Map([...files, ...closing, ...site]);
    },
  };
}
