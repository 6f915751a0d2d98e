import { execFile } from 'node:child_process';
import { copyFileSync, realpathSync, symlinkSync } from 'node:fs';
import { endianness } from 'node:os';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ProgramFinder } from '../../src/routing/programs/finder.ts';
import { inodesIn } from '../../src/routing/programs/sockets.ts';
import { createRuleSet } from '../../src/routing/rules/rule-set.ts';
import { start } from '../helpers/engine.ts';
import { tcpClient, tcpEcho, tcpServer, tempFolder, udpEcho } from '../helpers/net.ts';
import { contextWith } from '../helpers/rules.ts';
import { CONNECT, PROXY, socks5Ask, socks5Associate } from '../helpers/socks.ts';

const NODE = realpathSync(process.execPath);
const TARGET = { host: '127.0.0.1', port: 9 };

describe.runIf(process.platform === 'linux')('on Linux', () => {
  test('a rule tells one program from another', async () => {
    const shell = join(tempFolder(), 'a-program-with-a-long-name');
    copyFileSync('/bin/bash', shell);
    const saying = (text) => tcpServer((socket) => socket.end(`${text}\n`));
    const [plain, special] = [await saying('plain'), await saying('special')];
    const engine = await start({
      inbounds: { in: { type: 'tunnel', listen: '127.0.0.1:0', target: `127.0.0.1:${plain.port}` } },
      rules: [{ program: [basename(shell)], rewrite: `:${special.port}` }],
    });
    const script = `read line </dev/tcp/127.0.0.1/${engine.address('in').port}; echo $line`;
    const run = async (path) => (await promisify(execFile)(path, ['-c', script])).stdout;
    expect(await Promise.all([run(shell), run('/bin/bash')])).toEqual(['special\n', 'plain\n']);
  });

  test.each(['name', 'path', 'link'])('a proxy finds the program by %s, for TCP and UDP', async (kind) => {
    const link = join(tempFolder(), 'link');
    symlinkSync(NODE, link);
    const program = [{ name: basename(NODE), path: NODE, link }[kind]];
    const rules = [
      { program: ['another'], use: 'block' },
      { program, use: 'direct' },
    ];
    const proxy = (await start({ inbounds: { proxy: PROXY }, rules, default: 'block' })).address('proxy');
    expect((await socks5Ask(proxy, CONNECT, await tcpEcho())).reply.code).toBe(0);
    const [client, echo] = [await socks5Associate(proxy), await udpEcho()];
    for (const text of '123') client.send(Buffer.from(text), echo);
    for (const text of '123') expect(String((await client.next(15_000)).bytes)).toBe(text);
  });

  test('IPv6 sockets are found, a closed one is in doubt, and another machine has no program', async () => {
    const finder = new ProgramFinder();
    const server = await tcpEcho('::1');
    const source = { host: '::1', port: (await tcpClient(server)).socket.localPort };
    expect(await finder.find({ source }, server, 'tcp')).toMatchObject({ program: { path: NODE } });
    expect(await finder.find({ source }, TARGET, 'tcp')).toEqual({ doubt: "the program's socket has closed" });
    expect(finder.find({ source: { ...source, host: '2001:db8::7' } }, server, 'tcp')).toEqual({});
  });

  async function matchOf(rules, finding) {
    const findProgram = vi.fn(() => finding);
    const question = { target: TARGET, network: 'tcp', inbound: 'in', source: '127.0.0.1', findProgram };
    return [(await createRuleSet(rules, contextWith())).match(question), findProgram.mock.calls.length];
  }

  test('the program is looked for only when a rule turns on it', async () => {
    const others = [{ port: [1] }, { domain: ['a.test'] }, { cidr: ['10.0.0.0/8'] }];
    const rules = others.map((other) => ({ ...other, program: ['a'], use: 'block' }));
    expect(await matchOf(rules, {})).toEqual([undefined, 0]);
  });

  test('in doubt, only a rule that goes direct is passed over', async () => {
    const rules = ['direct', 'tunnel'].map((use) => ({ program: ['a'], use }));
    expect((await matchOf(rules, { doubt: 'gone' }))[0]).toMatchObject({ index: 1, use: 'block', doubt: 'gone' });
    expect((await matchOf(rules, {}))[0]).toBeUndefined();
  });

  test('a relative path is an error', async () => {
    await expect(matchOf([{ program: ['bin/a'], use: 'block' }], {})).rejects.toThrow('a name, or a path from /');
  });
});

test('of the sockets that share a port, the one with the right peer counts', () => {
  const host = endianness() === 'LE' ? '0100007F' : '7F000001';
  const row = (port, inode) => `   1: ${host}:1000 ${host}:${port} 01 0:0 00:0 0  1000        0 ${inode} 1 0 20\n`;
  const table = row('0008', 11) + row('0009', 0) + row('0009', 12);
  const query = { source: { host: '127.0.0.1', port: 0x1000 }, peer: TARGET };
  for (const network of ['tcp', 'udp']) expect(inodesIn(table, { ...query, network })).toEqual(['12']);
});

test('on another system, the condition is an error', async () => {
  const platform = Object.getOwnPropertyDescriptor(process, 'platform');
  onTestFinished(() => void Object.defineProperty(process, 'platform', platform));
  Object.defineProperty(process, 'platform', { value: 'darwin' });
  await expect(createRuleSet([{ program: ['a'], use: 'block' }], contextWith())).rejects.toThrow(
    "through Linux's /proc, and this is darwin",
  );
});
