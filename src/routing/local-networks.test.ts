import os from 'node:os';
import { expect, test, vi } from 'vitest';
import { localNetworks } from './local-networks.ts';

const TABLES = {
  '/proc/net/fib_trie': `Local:
  +-- 10.2.0.0/24 2 0 2
     +-- 10.2.0.0/31 1 0 0
        |-- 10.2.0.0
           /24 link UNICAST
        |-- 10.2.0.1
           /32 host LOCAL
     |-- 10.2.0.255
        /32 link BROADCAST
`,
  '/proc/net/if_inet6': 'fd000002000000000000000000000001 03 40 00 82       v0\n',
  '/proc/net/anycast6': '3    v0              fd000002000000000000000000000000     1\n',
};
vi.mock('../base/files.ts', () => ({ readTextHead: (path) => TABLES[path] }));

test('broadcast and anycast addresses lead to this machine too', () => {
  vi.spyOn(os, 'networkInterfaces').mockReturnValueOnce({});
  expect(localNetworks()).toEqual(['10.2.0.1/32', '10.2.0.255/32', 'fd00:2::1', 'fd00:2::']);
});
