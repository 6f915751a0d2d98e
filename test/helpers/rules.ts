import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Counters } from '../../src/base/counters.ts';
import { ipBytes } from '../../src/net/ip.ts';
import { memoryLog, tempFolder } from './net.ts';

/** What a part is built with, outside an engine. */
export const contextWith = (fields = {}) => ({
  log: memoryLog(),
  counters: new Counters(),
  readFile: (path) => readFileSync(path),
  lists: new Map(),
  ...fields,
});

export function fileWith(content) {
  const path = join(tempFolder(), 'file');
  writeFileSync(path, content);
  return path;
}

/** Short strings, 32-bit numbers and small maps. The first byte is type(3 bits) ‖ size(5 bits). */
function encoded(value) {
  if (value.length >= 29) return Buffer.concat([Buffer.of(0x40 | 29, value.length - 29), Buffer.from(value)]);
  if (typeof value === 'string') return Buffer.concat([Buffer.of(0x40 | value.length), Buffer.from(value)]);
  if (typeof value === 'number') return Buffer.of(0xc4, value >> 24, value >> 16, value >> 8, value);
  return Buffer.concat([Buffer.of(0xe0 | Object.keys(value).length), ...Object.entries(value).flat().map(encoded)]);
}

/** A MaxMind DB file from `{network: record}`, where no network holds another. */
export function mmdb(records, ipVersion = 6, type = 'test') {
  const nodes = [[]];
  let data = Buffer.alloc(0);
  for (const [network, record] of Object.entries(records)) {
    const [host, prefix] = network.split('/');
    const bits = [...ipBytes(host)].map((byte) => byte.toString(2).padStart(8, '0')).join('');
    const path = (ipVersion === 6 && bits.length === 32 ? '0'.repeat(96) : '') + bits.slice(0, Number(prefix));
    let node = nodes[0];
    for (const bit of path.slice(0, -1)) {
      node[bit] ??= nodes.push([]) - 1;
      node = nodes[node[bit]];
    }
    node[path.at(-1)] = { offset: data.length };
    data = Buffer.concat([data, Buffer.isBuffer(record) ? record : encoded(record)]);
  }
  const tree = Buffer.alloc(8 * nodes.length);
  for (const [at, next = nodes.length] of nodes.flatMap((node) => [node[0], node[1]]).entries()) {
    tree.writeUInt32BE(typeof next === 'number' ? next : nodes.length + 16 + next.offset, 4 * at);
  }
  const metadata = encoded({
    node_count: nodes.length,
    record_size: 32,
    ip_version: ipVersion,
    build_epoch: 1,
    database_type: type,
  });
  return Buffer.concat([tree, Buffer.alloc(16), data, Buffer.from('\xab\xcd\xefMaxMind.com', 'latin1'), metadata]);
}
