import os from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { stoppedClock } from '../../test/helpers/clock.ts';
import { TargetPolicy } from './target-policy.ts';

const words = (text) => text.trim().split(/\s+/);

const REFUSED = words(`
  0.0.0.0 0.1.2.3 127.0.0.1 127.255.255.254 10.0.0.1 172.16.0.0 172.31.255.255 192.168.1.1 100.64.0.0 100.127.255.255
  169.254.169.254 168.63.129.16 192.0.0.192 192.88.99.1 198.19.0.1 224.0.0.1 239.255.255.250 240.0.0.1 255.255.255.255
  :: ::1 0:0:0:0:0:0:0:1 fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1 100::1 2001::1 3fff::1 5f00::1
  ::ffff:10.0.0.1 ::FFFF:7f00:1 ::10.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::a9fe:a9fe 64:ff9b:1::1 2002:c0a8:101::1
`);
const ALLOWED = words(`
  1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255
  192.0.2.1 198.51.100.1 203.0.113.1 2001:db8::1 2001:200::1 2a00::1
  ::ffff:203.0.113.1 64:ff9b::cb00:7101 2002:cb00:7101::1
`);

test('special addresses need allowPrivate, and public ones do not', () => {
  const policy = new TargetPolicy();
  const permitted = (allowPrivate) =>
    [...REFUSED, ...ALLOWED].filter((host) => policy.permits({ host, port: 80 }, allowPrivate));
  expect(permitted(false)).toEqual(ALLOWED);
  expect(permitted(true)).toEqual([...REFUSED, ...ALLOWED]);
  expect(permitted(false)).toEqual(ALLOWED);
});

test.each(['localhost', '0x7f.1', '2130706433', 'fe80::1%lo'])(
  '%s is no address to judge, so it is refused',
  (host) => {
    expect(new TargetPolicy().permits({ host, port: 80 }, true)).toBe(false);
  },
);

function protecting(readLocalNetworks?) {
  const policy = new TargetPolicy(readLocalNetworks);
  policy.protect(9000);
  return (host, port = 9000) => policy.permits({ host, port }, true);
}

test('a protected port is refused on every local address, and only there', () => {
  const permits = protecting(() => ['203.0.113.5', '2001:db8::5']);
  const local = words(`127.0.0.1 127.9.9.9 0.0.0.0 :: ::1 ::ffff:127.0.0.1 224.0.0.1 ff02::1
    203.0.113.5 ::ffff:203.0.113.5 64:ff9b::203.0.113.5 2001:db8:0::5`);
  expect(local.filter((host) => permits(host))).toEqual([]);
  expect(local.filter((host) => permits(host, 9001))).toEqual(local);
  expect([permits('203.0.113.6'), permits('10.0.0.1')]).toEqual([true, true]);
});

test("this machine's own addresses are found", () => {
  const hosts = Object.values(os.networkInterfaces()).flatMap((list) => list.map(({ address }) => address));
  const permits = protecting();
  expect(hosts.filter((host) => permits(host))).toEqual([]);
  expect(permits('203.0.113.77')).toBe(true);
});

test.runIf(process.platform === 'linux')('so are those of interfaces that Node does not list', () => {
  const hosts = Object.values(os.networkInterfaces()).flatMap((list) => list.map(({ address }) => address));
  const spy = vi.spyOn(os, 'networkInterfaces').mockReturnValue({});
  onTestFinished(() => spy.mockRestore());
  const permits = protecting();
  expect(hosts.filter((host) => permits(host))).toEqual([]);
});

test('an address that is added later is protected within a second', () => {
  const advance = stoppedClock();
  const local = [];
  const permits = protecting(() => local);
  expect(permits('203.0.113.5')).toBe(true);
  local.push('203.0.113.5');
  advance(1000);
  expect(permits('203.0.113.5')).toBe(false);
});

test('when the interfaces cannot be listed, a protected port is refused everywhere', () => {
  const permits = protecting(() => {
    throw new Error('too many open files');
  });
  expect([permits('203.0.113.5'), permits('2001:db8::5'), permits('203.0.113.5', 80)]).toEqual([false, false, true]);
});
