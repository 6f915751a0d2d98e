// Configs in every dialect, from text to the checked native form. None is run.
import { readdirSync, readFileSync } from 'node:fs';
import { aclRules, parseAcl as parseBlinksocksAcl } from '../../src/config/dialects/blinksocks/acl.ts';
import { readAccessKey } from '../../src/config/dialects/outline/access-key.ts';
import { parseAcl } from '../../src/config/dialects/shadowsocks/acl.ts';
import { Translation } from '../../src/config/dialects/translation.ts';
import { loadConfig } from '../../src/config/load.ts';
import { parseProfile } from '../../src/config/profile.ts';
import { parseProfile as parseDeployProfile } from '../../src/operator/deploy/profile.ts';
import { check, scratchFolder, textTarget } from '../target.ts';
import { SS_LINKS } from './texts.ts';

const origin = { name: 'file', folder: scratchFolder };
const allows = { streamCiphers: false, plugins: [] };

function textsIn(path, prefix = '') {
  const folder = new URL(path, import.meta.url);
  const names = readdirSync(folder).filter((name) => name.startsWith(prefix) && /\.(yaml|jsonc?|txt)$/.test(name));
  return names.sort().map((name) => readFileSync(new URL(name, folder), 'utf8'));
}
const seedsOf = (dialect) => textsIn('../seeds/', `${dialect}.`);

/** Only what is read as `dialect` counts as accepted. */
function configTarget(name, dialect) {
  const seeds = seedsOf(name);
  async function load(text) {
    const { readAs = 'native' } = await loadConfig({ name: 'file', allows, read: async () => [{ text, origin }] }, {});
    return readAs.includes(dialect) || undefined;
  }
  return {
    ...textTarget(`config-${name}`, seeds, load),
    runs: 100,
    async seeds() {
      for (const seed of seeds) check(await load(seed), `a seed is not read as ${dialect}`);
      return seeds;
    },
  };
}

const translation = () => new Translation({ kind: 'null', place: { origin, line: 1, column: 1 } });

export const configTargets = [
  configTarget('native', 'native'),
  configTarget('libev', 'libev'),
  configTarget('rust', 'rust'),
  configTarget('openwrt', 'UCI'),
  configTarget('blinksocks', 'blinksocks'),
  configTarget('chrome', 'chrome'),
  configTarget('outline-server', 'outline-ss-server'),
  configTarget('outline-client', 'Outline client'),
  configTarget('sip008', 'SIP008'),
  {
    ...textTarget(
      'dynamic-key',
      [SS_LINKS.join('\n'), ...seedsOf('outline-client'), ...seedsOf('sip008'), 'error: {message: a}'],
      (text) => readAccessKey(text, origin, { allows, isFetched: true }),
    ),
    runs: 100,
  },
  textTarget(
    'acl-shadowsocks',
    ['[proxy_all]\n[bypass_list]\n10.0.0.0/8 # a\n::1\n(^|\\.)a\\.test$\n||b.test\n[outbound_block_list]\n|c.test\n'],
    (text) => parseAcl({ text, origin }, false, translation()),
  ),
  textTarget('acl-blinksocks', ['* 0\n10.0.0.0/8 1\na.test:443 0 120K 1m # a\n127.0.0.1:* 0 - 5kb\n'], (text) =>
    aclRules(parseBlinksocksAcl({ text, origin }, translation()), ({ up, down }) => `${up} ${down}`),
  ),
  {
    name: 'profile-shape',
    runs: 100,
    seeds: textsIn('../../examples/shapes/'),
    run: (input) => parseProfile(input, 'file'),
  },
  { ...textTarget('profile-deploy', seedsOf('deploy'), (text) => parseDeployProfile(text, 'file')), runs: 100 },
];
