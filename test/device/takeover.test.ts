import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { wrapDialer } from '../../src/carriers/plugin/carrier.ts';
import { checkTunFlags } from '../../src/cli/tun-flags.ts';
import {
  nameServersIn,
  restoreResolvConf,
  setResolvConf,
  underlyingResolvConf,
} from '../../src/device/takeover/resolv-conf.ts';
import { ownTraffic } from '../../src/net/own-traffic.ts';
import { tempFolder } from '../helpers/net.ts';

const OURS = ['198.18.0.2'];
const OLD = Buffer.from(`# caf\xe9\r\nsearch ${'long.'.repeat(80)}lan\nnameserver 10.0.0.1 # router`, 'latin1');
const serversIn = (path) => nameServersIn(fs.readFileSync(path, 'latin1'));

function files() {
  const folder = tempFolder();
  return { folder, path: join(folder, 'resolv.conf'), target: join(folder, 'managed.conf') };
}

test('a plain resolv.conf comes back byte for byte, with its mode, however often it was set', () => {
  const { folder, path } = files();
  fs.writeFileSync(path, OLD);
  fs.chmodSync(path, 0o664);
  setResolvConf(OURS, path);
  setResolvConf(OURS, path);
  expect(serversIn(path)).toEqual(OURS);
  expect(nameServersIn(underlyingResolvConf(path))).toEqual(['10.0.0.1']);
  expect(restoreResolvConf(path)).toBe(true);
  expect(fs.readFileSync(path)).toEqual(OLD);
  expect(fs.statSync(path).mode & 0o777).toBe(0o664);
  expect(fs.readdirSync(folder)).toEqual(['resolv.conf']);
});

test("a link is replaced and put back, and its target's changes are followed", () => {
  const { path, target } = files();
  fs.symlinkSync('managed.conf', path);
  setResolvConf(OURS, path);
  expect(serversIn(path)).toEqual(OURS);
  expect(fs.existsSync(target)).toBe(false);
  fs.writeFileSync(target, 'nameserver 10.0.0.2\n');
  expect(nameServersIn(underlyingResolvConf(path))).toEqual(['10.0.0.2']);
  restoreResolvConf(path);
  expect(fs.readlinkSync(path)).toBe('managed.conf');
});

test('a file that was missing is missing again', () => {
  const { folder, path } = files();
  setResolvConf(OURS, path);
  expect(serversIn(path)).toEqual(OURS);
  restoreResolvConf(path);
  expect(fs.readdirSync(folder)).toEqual([]);
});

test("another program's newer file is left alone, and a damaged record is reported", () => {
  const { path } = files();
  fs.writeFileSync(path, OLD);
  setResolvConf(OURS, path);
  fs.truncateSync(path, fs.statSync(path).size - 20);
  expect(() => restoreResolvConf(path)).toThrow('is damaged');
  fs.writeFileSync(path, 'nameserver 10.0.0.3\n');
  expect(restoreResolvConf(path)).toBe(false);
  expect(serversIn(path)).toEqual(['10.0.0.3']);
});

test.each([
  [{ killSwitch: true }, '--kill-switch needs --tun'],
  [{ tun: true, allowLan: true }, '--allow-lan needs --kill-switch'],
  [{ tun: true, allowPlugin: ['some-plugin'] }, '--tun cannot run a plugin program'],
])('connect refuses %j', (flags, message) => expect(checkTunFlags(flags)).rejects.toThrow(message));

test('a plugin program whose packets would enter the device is not dialled', async () => {
  ownTraffic.bypass = { nameServers: () => [], catches: (host) => host === '127.0.0.9' };
  onTestFinished(() => {
    ownTraffic.bypass = undefined;
  });
  const server = { host: '127.0.0.9', port: 1 };
  const outbound = wrapDialer({ type: 'plugin', program: process.execPath }, { server });
  await expect(outbound.connect(server, {})).rejects.toThrow('a plugin program cannot reach its server');
});
