// curl as the application, through winnow's local proxy, client and server.
import { createServer } from 'node:http';
import { describe, expect, test } from 'vitest';
import { startPair } from '../helpers/engine.ts';
import { listening, seededBytes } from '../helpers/net.ts';
import { authority } from '../helpers/socks.ts';
import { findProgram, run, TARGET } from '../peers/process.ts';
import { expectSameBytes, resolver } from './helpers.ts';

const PAGE = seededBytes('page', 5_000_000);
const USER = { name: 'ann', password: 'p@ss: wörd' };
const LOGIN = ['--proxy-user', `${USER.name}:${USER.password}`];

/** The scheme of the proxy's URL, and curl's further flags. */
const MODES = {
  SOCKS4: ['socks4'],
  SOCKS4a: ['socks4a'],
  SOCKS5: ['socks5'],
  'SOCKS5 with names': ['socks5h'],
  'plain HTTP': ['http'],
  'HTTP CONNECT': ['http', '--proxytunnel'],
};

/** Answers GET with the page, and anything else with the request's body. */
async function startSite(host = TARGET.ipv4) {
  const requests = [];
  const server = createServer(async (request, response) => {
    requests.push(request);
    response.end(request.method === 'GET' ? PAGE : Buffer.concat(await request.toArray()));
  });
  const { port } = await listening(server, host);
  return { requests, url: `http://${authority({ host: host === TARGET.ipv4 ? TARGET.name : host, port })}/page?q=1` };
}

/** Returns `curl(flags, input?)`, which gives `{stdout, stderr}` as bytes and rejects when curl fails. */
async function curlThrough(mode, options = {}) {
  const inbounds = { proxy: { type: 'proxy', listen: '127.0.0.1:0', ...options } };
  const { client } = await startPair({ inbounds, resolver });
  const [scheme, ...modeFlags] = MODES[mode];
  const proxy = ['--proxy', `${scheme}://${authority(client.address('proxy'))}`, '--noproxy', '', ...modeFlags];
  return (flags, input?) => {
    const all = ['--disable', '--silent', '--show-error', '--fail', '--max-time', '50', ...proxy, ...flags];
    const result = run(findProgram('curl'), all, { encoding: 'buffer', maxBuffer: 3 * PAGE.length });
    result.child.stdin.on('error', () => {}).end(input);
    return result;
  };
}

describe.each(Object.keys(MODES))('%s', (mode) => {
  test('downloads twice over one connection', async () => {
    const [curl, site] = [await curlThrough(mode), await startSite()];
    const { stdout, stderr } = await curl(['--write-out', '%{stderr}%{num_connects} ', site.url, site.url]);
    expectSameBytes(stdout, Buffer.concat([PAGE, PAGE]));
    expect(String(stderr)).toBe('1 0 ');
    expect(site.requests.map(({ url }) => url)).toEqual(['/page?q=1', '/page?q=1']);
  });

  test.each([
    ['with a length', ['--data-binary', '@-'], undefined],
    ['in chunks', ['--upload-file', '-'], 'chunked'],
  ])('uploads %s', async (_, flags, encoding) => {
    const [curl, site] = [await curlThrough(mode), await startSite()];
    const body = seededBytes('body', 3_000_000);
    expectSameBytes((await curl([...flags, site.url], body)).stdout, body);
    expect(site.requests[0].headers['transfer-encoding']).toBe(encoding);
  });

  if (mode.startsWith('SOCKS4')) {
    test('is refused by a proxy that has users', async () => {
      const [curl, site] = [await curlThrough(mode, { users: [USER] }), await startSite()];
      await expect(curl([...LOGIN, site.url])).rejects.toThrow('SOCKS4');
      expect(site.requests).toEqual([]);
    });
    return;
  }

  test('reaches an IPv6 address', async () => {
    const [curl, site] = [await curlThrough(mode), await startSite(TARGET.ipv6)];
    expectSameBytes((await curl([site.url])).stdout, PAGE);
  });

  test('logs in, and the site never sees the password', async () => {
    const [curl, site] = [await curlThrough(mode, { users: [USER] }), await startSite()];
    expectSameBytes((await curl([...LOGIN, site.url])).stdout, PAGE);
    expect(Object.keys(site.requests[0].headers).filter((name) => name.startsWith('proxy-'))).toEqual([]);
  });

  test('is refused with a wrong password, or none', async () => {
    const [curl, site] = [await curlThrough(mode, { users: [USER] }), await startSite()];
    const complaint = (flags) =>
      curl(['--write-out', '%{stderr}status %{http_code} %{http_connect}', ...flags, site.url]).catch(({ stderr }) =>
        String(stderr),
      );
    expect(await complaint(['--proxy-user', 'ann:wrong'])).toMatch(/status.* 407|User was rejected/);
    expect(await complaint([])).toMatch(/status.* 407|No authentication method was acceptable/);
    expect(site.requests).toEqual([]);
  });
});

test.each(['plain HTTP', 'HTTP CONNECT'])('%s answers a challenge for Basic credentials', async (mode) => {
  const [curl, site] = [await curlThrough(mode, { users: [USER] }), await startSite()];
  expectSameBytes((await curl(['--proxy-anyauth', ...LOGIN, site.url])).stdout, PAGE);
});
