// Run in a process with a cap on memory. Prints a line for each file that was made to exhaust its reader.
import { generateKeyPairSync } from 'node:crypto';
import { constants, deflateSync, gzipSync } from 'node:zlib';
import { loadConfig } from '../../../src/config/load.ts';
import { readPackage } from '../../../src/crypto/signed-package.ts';
import { readBackup } from '../../../src/operator/moving/backup.ts';

const MIB = 2 ** 20;
const aliases = (joint) =>
  Array.from({ length: 12 }, (_, level) => `x-${level + 1}: &a${level + 1} ${joint(`*a${level}`)}\n`).join('');
const YAML_BOMBS = {
  aliases: `x-0: &a0 [x]\n${aliases((alias) => `[${Array(9).fill(alias)}]`)}`,
  merges: `x-0: &a0 {x: y}\n${aliases((alias) => `{<<: [${Array(9).fill(alias)}]}`)}`,
  'an alias of itself': 'x-0: &a [*a]',
  'a long text repeated': `x-0: &a ${'x'.repeat(100_000)}\nx-1: [${Array(1000).fill('*a')}]`,
  brackets: `x-0: ${'['.repeat(MIB)}`,
  dashes: `x-0:\n${'- '.repeat(MIB)}`,
};
/** What makes a file that dialect's. */
const DIALECTS = {
  native: { inbounds: {} },
  'outline-ss-server': { services: [] },
  'Outline client': { transport: {} },
  SIP008: { version: 1, servers: [] },
  'shadowsocks-libev': { server: 'a', server_port: 1 },
  'shadowsocks-rust': { locals: [] },
  blinksocks: { service: 'tcp://a:1', presets: [] },
  chrome: { jobs: [] },
};

const config = (text) => () =>
  loadConfig({ name: 'file', read: async () => [{ text, origin: { name: 'file', folder: '/' } }] }, {});
const bombs = {};
for (const [name, text] of Object.entries(YAML_BOMBS)) bombs[`YAML, ${name}`] = config(text);
for (const [name, marks] of Object.entries(DIALECTS)) {
  const json = JSON.stringify(marks).slice(0, -1);
  bombs[`${name}, deep JSON`] = config(`${json}, "x": ${'[{"a":'.repeat(100_000)}`);
  const yaml = Object.entries(marks).map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`);
  bombs[`${name}, an alias of itself`] = config(yaml.join('') + YAML_BOMBS['an alias of itself']);
}
bombs['deep JSON5'] = config(`{server: 'a', /**/\nx: ${'['.repeat(100_000)}${']'.repeat(100_000)}}`);

// Pieces that end on a byte, with no last block, can be joined: this unpacks to 1 GiB.
const zeros = deflateSync(Buffer.alloc(MIB), { finishFlush: constants.Z_FULL_FLUSH });
const zlibBomb = Buffer.concat([zeros, ...Array(1023).fill(zeros.subarray(2))]);
bombs['a signed package'] = () => readPackage(zlibBomb, generateKeyPairSync('ed25519').publicKey);

const backup = (text, times, maxBytes?) => () =>
  readBackup(Buffer.concat([Buffer.from('WINNOWBK\x01\0'), ...Array(times).fill(gzipSync(text))]), undefined, maxBytes);
bombs['a backup of one line'] = backup(Buffer.alloc(MIB, ' '), 1024);
bombs['a backup of many lines'] = backup(`["usage",{"keyId":"a","days":[]}]${' '.repeat(MIB)}\n`, 1024, 32 * MIB);
bombs['a backup with a deep line'] = backup(`${'['.repeat(8 * MIB)}\n`, 1);

for (const [name, read] of Object.entries(bombs)) {
  let answer = 'it was read';
  try {
    await read();
  } catch (error) {
    answer = error.message;
  }
  console.log(JSON.stringify({ name, answer, peak: process.resourceUsage().maxRSS * 1024 }));
}
