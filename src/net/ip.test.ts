import { isIP } from 'node:net';
import { expect, test } from 'vitest';
import { ipFamily } from './ip.ts';

const familyByNode = (host) => (host.includes('%') ? 0 : isIP(host));

test('an address has the family that Node gives it, wherever its groups, gaps and faults are', () => {
  const hosts = ['', ':', '::', ':::', '1.2.3.4', `${'ffff:'.repeat(6)}255.255.255.255`];
  const odd = ['', '0', 'FfFf', '12345', 'g', '1.2.3.4', '1.2.3', '01.2.3.4', '1.2.3.256', '1%lo', '1\n', ' 1', ':'];
  for (let count = 1; count <= 10; count++) {
    for (let gap = -1; gap < count; gap++) {
      for (let at = 0; at < count; at++) {
        for (const group of odd) {
          const host = Array.from({ length: count }, (_, i) => (i === at ? group : i === gap ? '' : 'a1')).join(':');
          hosts.push(host, `:${host}`, `${host}:`, `::${host}`, `${host}::`);
        }
      }
    }
  }
  expect(new Set(hosts.map(familyByNode))).toEqual(new Set([0, 4, 6]));
  expect(hosts.filter((host) => ipFamily(host) !== familyByNode(host))).toEqual([]);
});
