// Files that the product reads back or fetches. What is packed or signed is also changed on the inside.
import assert from 'node:assert/strict';
import { createPublicKey, generateKeyPairSync, type KeyObject } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { crc32, deflateSync, gzipSync, inflateSync } from 'node:zlib';
import { parseCapture } from '../../src/audit/pcap.ts';
import { verifyBundle } from '../../src/crypto/bundle.ts';
import { SaltJournal } from '../../src/crypto/salt-journal.ts';
import { readPackage, writePackage } from '../../src/crypto/signed-package.ts';
import { readBackup } from '../../src/operator/moving/backup.ts';
import { readOutlineFiles } from '../../src/operator/moving/outline-files.ts';
import { fromOutline } from '../../src/operator/moving/outline-state.ts';
import { FakeJournal } from '../../src/routing/dns/fake-journal.ts';
import { parseHosts } from '../../src/routing/dns/hosts.ts';
import { Ledger } from '../../src/routing/limits/usage.ts';
import { UsageFile } from '../../src/routing/limits/usage-file.ts';
import { parseList } from '../../src/routing/rules/list-text.ts';
import { cut, mutate } from '../mutate.ts';
import { check, hex, isRefusal, joined, scratchFolder, silentLog } from '../target.ts';

function saved(name, bytes) {
  writeFileSync(join(scratchFolder, name), bytes);
  return join(scratchFolder, name);
}

const sometimesSpoiled = (bytes, random) => (random.oneIn(4) ? mutate([bytes], false, random) : bytes);

const CAPTURES = new URL('../../test/captures/', import.meta.url);
const PACKET = '4500 0020 0000 0000 4011 0000 0a000001 0a000002 9000 0035 000c 0000 64617461';
const PCAPNG = joined(
  hex('0a0d0d0a 1c000000 4d3c2b1a 0100 0000 ffffffffffffffff 1c000000'),
  hex('01000000 20000000 6500 0000 00000400 0900 0100 09000000 0000 0000 20000000'),
  hex(`06000000 40000000 00000000 00000000 01000000 20000000 20000000 ${PACKET} 40000000`),
);

async function readCapture(input, random) {
  const bytes = random.oneIn(8) ? sometimesSpoiled(gzipSync(input), random) : input;
  async function read(pieces) {
    return parseCapture(Readable.from(pieces)).catch((error) => {
      if (!isRefusal(error)) throw error;
    });
  }
  const whole = await read(bytes.length > 0 ? [bytes] : []);
  const inPieces = await read(cut(bytes, random));
  if (bytes === input) assert.deepEqual(inPieces, whole);
  for (const { time, size } of whole?.packets ?? []) check(Number.isFinite(time) && size > 0);
  return whole;
}

const LIST = 'winnow-bundle-1\n7\nc3M6Ly8=';
let signer: KeyObject;

function signedPackage() {
  signer ??= generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey;
  return inflateSync(writePackage(LIST, signer)).toString();
}

/** A package is refused with a plain Error. */
function unlessRefused(read) {
  try {
    return read();
  } catch (error) {
    if (error.constructor !== Error || error.code) throw error;
  }
}

function openPackage(input, random) {
  const bytes = random.oneIn(2) ? input : sometimesSpoiled(deflateSync(input), random);
  const data = unlessRefused(() => readPackage(bytes, createPublicKey(signer)));
  if (data !== undefined) assert.equal(data, LIST);
  return data;
}

const TERMS = { name: 'a', method: 'aes-256-gcm', dataLimit: { bytes: 1, period: 'monthly', day: 3 } };
const SETTINGS = { serverId: 'a', createdAt: 1, name: 'a', apiPrefix: 'a', hashKey: 'a', metricsEnabled: false };
const BACKUP = [
  ['server', { settings: { ...SETTINGS, blocks: { ports: ['25'], domains: [], networks: [] } }, nextKeyId: 1 }],
  ['key', { ...TERMS, id: '0', password: 'a', token: 'a', disabled: false, createdAt: 1 }],
  ['usage', { keyId: '0', days: [1, 2, 3, 4, 5, 6] }],
  ['invite', { uuid: 'a', shortHash: 'a', longHash: 'a', createdAt: 1, expiresAt: 2, longExpiresAt: 3, terms: TERMS }],
  ['apiKey', { id: 'a', name: 'a', hash: 'a', createdAt: 1 }],
];
const lines = (records) => records.map((record) => `${JSON.stringify(record)}\n`).join('');

const OUTLINE_KEY = { id: '0', name: 'a', password: 'secret', port: 443, dataLimit: { bytes: '1' } };

async function importOutline(input) {
  saved('shadowbox_config.json', input);
  saved('shadowbox_server_config.json', input);
  return fromOutline(await readOutlineFiles(scratchFolder), SETTINGS).contents.keys.length;
}

async function openReplays(input) {
  let isDamaged = false;
  const log = { ...silentLog, warn: () => (isDamaged = true) };
  await (await SaltJournal.open(saved('replays', input), 64, log)).close();
  return input.length > 0 && !isDamaged;
}

export const fileTargets = [
  {
    name: 'file-pcap',
    seeds: readdirSync(CAPTURES)
      .filter((name) => name.endsWith('.pcap'))
      .sort()
      .map((name) => readFileSync(new URL(name, CAPTURES)).subarray(0, 1500)),
    run: readCapture,
  },
  { name: 'file-pcapng', seeds: [PCAPNG], run: readCapture },
  {
    name: 'file-list',
    seeds: [
      '# a\na.test\n10.0.0.0/8 ; b\n0.0.0.0 b.test c.test\n||d.test^\nserver=/e.test/f.test/::1\nfull:g.test\r\n*.h.test\n',
    ],
    run: async (input) => (await parseList(input)).goodLines,
  },
  {
    name: 'file-hosts',
    seeds: ['127.0.0.1 a.test b # c\n::1\td.test\n'],
    run: (input) => parseHosts(input.toString()).size,
  },
  { name: 'file-package', seeds: async () => [signedPackage()], run: openPackage },
  {
    name: 'file-bundle',
    runs: 100,
    seeds: async () => signedPackage() && [LIST],
    run: (input) => unlessRefused(() => verifyBundle(writePackage(input.toString(), signer), createPublicKey(signer))),
  },
  {
    name: 'file-backup',
    runs: 200,
    seeds: [lines(BACKUP)],
    run: (input, random) => readBackup(sometimesSpoiled(joined('WINNOWBK\x01\x00', gzipSync(input)), random)),
  },
  {
    name: 'file-outline-state',
    runs: 200,
    // Both of its files in one.
    seeds: [JSON.stringify({ accessKeys: [OUTLINE_KEY], nextId: 1, hostname: 'a.test', portForNewAccessKeys: 443 })],
    run: importOutline,
  },
  {
    name: 'file-replays',
    runs: 100,
    seeds: [joined('wnsalts1', Buffer.alloc(16, 1), hex('0300000000000000'), Buffer.alloc(24, 'entries'))],
    run: openReplays,
  },
  {
    name: 'file-usage',
    runs: 200,
    seeds: [lines(['key', 'source'].map((kind) => ({ kind, name: 'a', up: 1200, down: 48_000 })))],
    run: (input) => saved('usage.jsonl', input) && UsageFile.open(scratchFolder, new Ledger(), silentLog),
  },
  {
    name: 'file-fake-names',
    runs: 200,
    seeds: [['1 2 a.test', '3 4 b.test'].map((text) => `${text} ${crc32(text)}\n`).join('')],
    run: (input) => saved('fake-names', input) && new FakeJournal(scratchFolder, new Map(), silentLog).read().length,
  },
];
