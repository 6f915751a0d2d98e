import { expect, test, vi } from 'vitest';
import { CALLER, hooksOf } from '../helpers/scripts.ts';

const ask = (hooks, port = 1) => hooks.onAddress(CALLER, { host: 'site.example', port }, 'tcp');

function failureOf(hooks, port?) {
  try {
    return ask(hooks, port);
  } catch (error) {
    expect(error.code).toBe('EBLOCKED');
    return error.cause.message.replace(/^.*\/(?=0\.js)/, '');
  }
}

/** What an expression gives inside the sandbox. */
async function evaluated(expression) {
  const hooks = await hooksOf(`export const onAddress = () => winnow.log(${expression});`);
  ask(hooks);
  return JSON.parse(hooks.log.lines[0].text);
}

const withFault = (statement) => `const kept = [];
export function onAddress({ port }) {
  if (port === 2) return { direct: true };
  ${statement}
}`;

test.each([
  ['null.x;', /^0.js:4: onAddress: TypeError/],
  ['throw "no";', /^0.js:2: onAddress: it threw "no"/],
  ['winnow.inNetwork("1.1.1.1", "nonsense");', /^0.js:4: onAddress: TypeError: winnow.inNetwork: /],
  ['winnow.country("1.1.1.1");', /^0.js:4: .*needs an mmdb file/],
  ['for (;;) try { for (;;); } catch {}', /^0.js:[2-4]: onAddress: it ran for more than 1000 ms/],
  ['for (const text = "x".repeat(8e6); ; ) text.includes("xy");', /^0.js:[2-4]: onAddress: it ran for more/],
  ['for (;;) kept.push(new Uint8Array(1 << 20));', /^0.js:[2-4]: onAddress: it needs more than 64 MiB/],
  ['(function deeper() { deeper(); })();', /^0.js:4: onAddress: .*stack overflow/],
  ['JSON.parse("[".repeat(1e6));', /^0.js:[2-4]: onAddress: .*stack overflow/],
  ['return { host: new Uint8Array(17 << 20) };', /more than 16 MiB of bytes/],
  ['return { blok: true };', /^0.js:2: onAddress: .*did you mean "block"/],
  ['return { port: 0 };', /port: has to be from 1 to 65535/],
  ['return { block: "yes" };', /block: has to be true or false/],
  ['return "block";', /the result has to be an object/],
  ['return { outbound: "drect" };', /did you mean "direct"/],
  ['return Promise.resolve({ block: true });', /a hook cannot be async/],
])('%s fails with its place, and the next call works', { timeout: 90_000 }, async (statement, message) => {
  const hooks = await hooksOf(withFault(statement));
  expect(failureOf(hooks)).toMatch(message);
  expect(ask(hooks, 2).outbound).toBe('direct');
});

test('time that passes while the process gets no CPU is not held against a script', async () => {
  const hooks = await hooksOf(withFault('for (let step = 0; step < 100_000; step++); return { port: 7 };'));
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 60_000));
  try {
    expect(ask(hooks).target.port).toBe(7);
    expect(clock.mock.calls.length).toBeGreaterThan(2);
  } finally {
    clock.mockRestore();
  }
});

test('calls leave nothing behind in the sandbox', { timeout: 90_000 }, async () => {
  const hooks = await hooksOf(`export const wantsResponseBody = () => true;
    export const onResponse = ({ body }) => ({ body: winnow.bytes(winnow.text(body.subarray(0, 9))), });`);
  const read = async () => Buffer.alloc(4 << 20, 'a');
  const request = { method: 'GET', url: 'https://site.example/', headers: {} };
  for (let call = 1; call <= 24; call++) {
    const { body } = await hooks.onResponse(CALLER, request, { status: 200, headers: {} }, read);
    expect(String(body)).toBe('aaaaaaaaa');
  }
});

test('a script has nothing of the host, nor of another script', async () => {
  const names = ['process', 'require', 'fetch', 'std', 'os', 'setTimeout', 'WebAssembly', 'Buffer'];
  expect(await evaluated(`${JSON.stringify(names)}.filter((name) => name in globalThis)`)).toEqual([]);
  const hooks = await hooksOf(
    'globalThis.shared = true; export const onAddress = () => {};',
    'export const onAddress = () => ({ block: "shared" in globalThis });',
  );
  expect(ask(hooks).block).toBeUndefined();
});

test.each([
  ['\nexport const onAddress = (;', /0.js:2: SyntaxError/],
  ['import "node:fs"; export const onAddress = () => {};', /0.js.*could not load module/],
  ['await new Promise(() => {}); export const onAddress = () => {};', /cannot await/],
  ['export const onAdress = () => {};', /did you mean "onAddress"/],
  ['export const onAddress = 1;', /onAddress has to be a function/],
  ['', /exports no hook/],
  ['export const defineOutbounds = () => ({ direct: "socks5://127.0.0.1:1" });', /"direct" is an outbound already/],
  ['export const defineOutbounds = () => ({ a: { type: "socks" } });', /0.js:1: defineOutbounds: outbounds.a.type/],
  [
    'export const defineOutbounds = () => ({ a: { type: "direct", rewrite: ":1" } });',
    /only an outbound in the config/,
  ],
  ['export const defineOutbounds = () => ({ a: { link: "socks5://a:1", shape: "a.yaml" } });', /can name a file/],
  [
    'export const defineOutbounds = () => ({ a: { link: "socks5://a:1", carriers: [{ type: "plugin", program: "no-such" }] } });',
    /can name a program/,
  ],
])('%j does not load', async (source, message) => {
  // A failure would print the hooks, and with them all of the sandbox's memory.
  await expect(hooksOf(source).then(() => 'loaded')).rejects.toThrow(message);
});

test.each(['utf8', 'utf16le'])('a file in %s with a byte-order mark and CRLF keeps its lines', async (encoding) => {
  const hooks = await hooksOf(Buffer.from(`\ufeff${withFault('null.x;').replaceAll('\n', '\r\n')}`, encoding));
  expect(failureOf(hooks)).toMatch(/^0.js:4: /);
});

test('the helpers', async () => {
  const cases = {
    'inNetwork("10.1.2.3", ["10.0.0.0/8", "fd00::/8"])': true,
    'inNetwork("fd00::1", "fd00::/8")': true,
    'inNetwork("11.1.2.3", "10.0.0.0/8")': false,
    'inNetwork("site.example", "0.0.0.0/0")': false,
    'isPrivate("192.168.1.1")': true,
    'isPrivate("1.1.1.1")': false,
    'ipFamily("::1")': 6,
    'inDomain("A.Site.example.", "site.example")': true,
    'inDomain("badsite.example", ["site.example"])': false,
    'inDomain(undefined, "example")': false,
    'parseUrl("/a?b=c%20d#e", "https://[::1]:8443")': {
      href: 'https://[::1]:8443/a?b=c%20d#e',
      origin: 'https://[::1]:8443',
      scheme: 'https',
      host: '::1',
      port: 8443,
      path: '/a',
      query: { b: 'c d' },
      fragment: 'e',
    },
    'withQuery("http://a/?x=1&y=2", { x: null, z: "&" })': 'http://a/?y=2&z=%26',
    'text("é😀", "hex")': 'c3a9f09f9880',
    'text(winnow.bytes("w6kA", "base64"))': 'é\0',
  };
  const calls = Object.keys(cases).map((call) => `winnow.${call}`);
  expect(await evaluated(`[${calls}]`)).toEqual(Object.values(cases));
});
