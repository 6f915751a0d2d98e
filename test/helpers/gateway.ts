// A gateway of all the real roles. Free of vitest: the screenshot script uses it too.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { PLATFORMS } from '../../src/operator/deploy/role.ts';
import { ROLES } from '../../src/operator/deploy/roles/index.ts';

const sha256 = '0123456789abcdef'.repeat(4);
const file = 'winnow-proxy-0.1.0.tgz';
const PACKAGE = {
  name: 'winnow',
  file,
  path: `sha256-${sha256}/${file}`,
  sha256,
  size: 9.4e6,
  platforms: PLATFORMS.slice(2),
};

/** `more` goes into each role's placement. */
export async function exampleGateway(more = {}) {
  const host = 'proxy.example.com';
  const roles = [];
  for (const [index, role] of ROLES.entries()) {
    const port = role.defaultPort ?? 20_000 + index;
    const secrets = await role.makeSecrets(host);
    const { links } = await role.contribute({ host, port, listen: `:${port}`, secrets, pathOf: String, ...more });
    roles.push({ ...role, port, links });
  }
  return { host, port: 8443, roles, downloads: [PACKAGE] };
}

export function writeSite(folder, files) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
  return folder;
}
