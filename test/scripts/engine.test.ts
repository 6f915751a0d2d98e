import { realpathSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { explain } from '../../src/engine/check.ts';
import { nameServer, zone } from '../helpers/dns.ts';
import { start } from '../helpers/engine.ts';
import { fakeResolver, fakeSockets } from '../helpers/fake-sockets.ts';
import { eventually, memoryLog, tcpEcho, udpEcho } from '../helpers/net.ts';
import { codeFor, lookUp, scriptFiles } from '../helpers/scripts.ts';
import { PROXY, socks5Associate, socks5Connect } from '../helpers/socks.ts';

const REFUSED = 2;
const onAddress = (body) => `export const onAddress = ({ host, port, network }) => ${body};`;
const configWith = (sources, more = {}) => ({ inbounds: { proxy: PROXY }, scripts: scriptFiles(...sources), ...more });
const said = (engine) => engine.log.lines.flatMap(({ text }) => text ?? []);
const accesses = (engine) => engine.log.lines.filter(({ message }) => message === 'access');
const startRelay = () => start({ inbounds: { proxy: PROXY }, log: { access: true } });
const linkOf = (relay) => `socks5://127.0.0.1:${relay.address('proxy').port}`;

test('modules rewrite, choose their own outbound, go direct and block, in order', async () => {
  const [echo, relay] = [await tcpEcho(), await startRelay()];
  const sources = [
    `export const defineOutbounds = () => ({ far: '${linkOf(relay)}' });
     ${onAddress(`({ host: 'target.test', port: port + 1, outbound: 'far', block: host === 'ads.example' })`)}`,
    onAddress(`({ port: ${echo.port}, direct: port === 3 })`),
  ];
  const proxy = (await start(configWith(sources, { default: 'block' }))).address('proxy');
  const peer = await socks5Connect(proxy, { host: 'site.example', port: 1 });
  peer.write('hello');
  expect(String(await peer.read(5))).toBe('hello');
  expect(await codeFor(proxy, { host: 'site.example', port: 2 })).toBe(0);
  expect(await codeFor(proxy, { host: 'ADS.example.', port: 2 })).toBe(REFUSED);
  expect(accesses(relay)).toMatchObject([{ target: `target.test:${echo.port}` }]);
});

test('datagrams are judged once for each target, and replies come from the address that was asked for', async () => {
  const echo = await udpEcho();
  const source = onAddress(
    `(winnow.log(network, port), port === 1 ? null.x : { host: '127.0.0.1', port: ${echo.port}, direct: true })`,
  );
  const engine = await start(configWith([source], { default: 'block' }));
  const client = await socks5Associate(engine.address('proxy'));
  for (const text of ['one', 'two']) {
    client.send('lost', { host: 'site.example', port: 1 });
    client.send(text, { host: 'site.example', port: 2 });
    expect(await client.next()).toEqual({ host: 'site.example', port: 2, bytes: Buffer.from(text) });
  }
  expect(said(engine)).toEqual(['udp 1', 'udp 2']);
});

test('a failure blocks one connection, and is logged with its line', async () => {
  const echo = await tcpEcho();
  const config = configWith([`\n\n${onAddress(`host === 'bad.example' && null.x`)}`]);
  const engine = await start(config);
  expect(await codeFor(engine.address('proxy'), { ...echo, host: 'bad.example' })).toBe(REFUSED);
  expect(await codeFor(engine.address('proxy'), echo)).toBe(0);
  const errors = engine.log.lines.filter(({ level }) => level === 'error');
  expect(errors).toMatchObject([{ problem: expect.stringContaining(`${config.scripts[0]}:3: onAddress: TypeError`) }]);
  expect(JSON.stringify(errors)).not.toContain('bad.example');
  expect(engine.counters.get('scripts.failed')).toBe(1);
});

test('no script gets round the target policy, or a rule that blocks', async () => {
  const sockets = fakeSockets();
  const source = `const hosts = ['10.0.0.1', 'inner.test', 'localhost', 'ads.example', '198.51.100.1'];
    ${onAddress(`({ host: hosts[port % 10], outbound: port < 20 ? 'direct' : 'far' })`)}
    export const onQuery = ({ name }) => ({ resolver: 'tcp://' + name.replace('ten', '10.0.0.1'), outbound: 'direct' });`;
  const config = configWith([source], {
    inbounds: {
      proxy: { ...PROXY, allowPrivate: false },
      dns: { type: 'dns', listen: '127.0.0.1:0', allowPrivate: false, servers: ['198.51.100.53'] },
    },
    outbounds: { far: 'socks5://198.51.100.2:1080' },
    default: 'far',
    rules: [{ domain: ['ads.example'], use: 'block' }],
  });
  const engine = await start(config, { sockets, resolver: fakeResolver({ 'inner.test': { 4: ['10.0.0.2'] } }) });
  const ask = (port) => codeFor(engine.address('proxy'), { host: 'site.example', port });
  for (const port of [10, 11, 13, 20, 22, 23]) expect(await ask(port), String(port)).toBe(REFUSED);
  for (const name of ['ten', 'inner.test']) expect(await lookUp(engine.address('dns'), name)).toEqual(['SERVFAIL']);
  expect(sockets.dialled()).toEqual([]);
  const allowed = ask(14);
  await eventually(() => expect(sockets.dialled()).toEqual(['198.51.100.1']));
  sockets.dials[0].fail('ECONNREFUSED');
  await allowed;
});

test('a reload takes a changed script, keeps an unchanged one with its state, and refuses a broken one', async () => {
  const echo = await tcpEcho();
  const config = configWith([`let calls = 0; ${onAddress('({ block: ++calls > 1 })')}`]);
  const engine = await start(config);
  const ask = () => codeFor(engine.address('proxy'), echo);
  expect(await ask()).toBe(0);
  await engine.reload(config);
  expect(await ask()).toBe(REFUSED);
  writeFileSync(config.scripts[0], '\nexport const');
  await expect(engine.reload(config)).rejects.toThrow(/0.js:2: SyntaxError/);
  expect(await ask()).toBe(REFUSED);
  writeFileSync(config.scripts[0], onAddress('null'));
  await engine.reload(config);
  expect(await ask()).toBe(0);
});

test("a script's outbound that cannot be built is laid at that script", async () => {
  const config = configWith(['export const defineOutbounds = () => ({ far: "gopher://a" });'], { default: 'direct' });
  await expect(start(config)).rejects.toThrow(/0.js:1: defineOutbounds: outbounds.far: /);
});

test('a query is blocked, answered, or sent to another resolver or through another outbound', async () => {
  const serve = (address) => nameServer(zone({ plain: [address], other: [address], far: [address] }), 'tcp');
  const [usual, other, relay] = [await serve('198.51.100.1'), await serve('198.51.100.2'), await startRelay()];
  const source = `export const onQuery = ({ name }) => ({
    ads: { block: true },
    fixed: { answer: ['198.51.100.9', '2001:db8::9'] },
    other: { resolver: '${other.entry.url}' },
    far: { outbound: 'far' },
    bad: { answer: 'nonsense' },
  })[name];`;
  const inbounds = { dns: { type: 'dns', listen: '127.0.0.1:0', servers: [usual.entry] } };
  const engine = await start(configWith([source], { inbounds, outbounds: { far: linkOf(relay) }, default: 'direct' }));
  const ask = (name, type?) => lookUp(engine.address('dns'), name, type);
  expect(await ask('ADS')).toEqual(['NXDOMAIN']);
  expect(await ask('bad')).toEqual(['SERVFAIL']);
  expect(await ask('fixed')).toEqual(['NOERROR', '198.51.100.9']);
  expect(await ask('fixed', 'AAAA')).toEqual(['NOERROR', '2001:db8::9']);
  expect(await ask('fixed', 'MX')).toEqual(['NOERROR']);
  expect(await ask('plain')).toEqual(['NOERROR', '198.51.100.1']);
  expect(await ask('other')).toEqual(['NOERROR', '198.51.100.2']);
  expect(accesses(relay)).toEqual([]);
  expect(await ask('far')).toEqual(['NOERROR', '198.51.100.1']);
  expect(accesses(relay)).toMatchObject([{ target: `127.0.0.1:${usual.port}` }]);
});

test.runIf(process.platform === 'linux')('hooks see the calling program', async () => {
  const source = `const tell = ({ program, inbound }) => (winnow.log(inbound, program?.path), { block: true });
    export { tell as onAddress, tell as onQuery };`;
  const inbounds = { proxy: PROXY, dns: { type: 'dns', listen: '127.0.0.1:0', servers: ['127.0.0.1:1'] } };
  const engine = await start(configWith([source], { inbounds }));
  await codeFor(engine.address('proxy'), { host: 'site.example', port: 1 });
  await lookUp(engine.address('dns'), 'site.example');
  const own = realpathSync(process.execPath);
  expect(said(engine)).toEqual([`proxy ${own}`, `dns ${own}`]);
});

test('an explanation includes the scripts', async () => {
  const config = configWith([onAddress('({ port: 8, direct: true })')], { default: 'block' });
  expect(
    await explain(config, { target: { host: 'site.example', port: 1 }, network: 'tcp' }, memoryLog()),
  ).toMatchObject({ target: { port: 8 }, path: { name: 'direct' }, isScripted: true });
});
