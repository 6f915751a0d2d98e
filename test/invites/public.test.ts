import { expect, test } from 'vitest';
import { certSha256 } from '../../src/carriers/tls/live-certificate.ts';
import { networkOf } from '../../src/net/ip.ts';
import { cleanCode } from '../../src/operator/invites/codes.ts';
import { Guesses } from '../../src/operator/invites/guesses.ts';
import { pinnedRequest, pinnedSocket } from '../helpers/admin.ts';
import { stoppedClock } from '../helpers/clock.ts';
import { endpoint, longCode, newPems } from './endpoint.ts';

const times = (count, task) => Promise.all(Array.from({ length: count }, (_, index) => task(index)));
const countOf = (replies, wanted) => replies.filter(({ status }) => status === wanted).length;
const otherThan = (code) => (code === '00000000' ? '00000001' : '00000000');

test('50 simultaneous redemptions yield one key, and none is taken for a guess', async () => {
  const { issue, verify, store } = await endpoint();
  const issued = await issue();
  const replies = await times(50, () => verify(issued.code));
  expect([countOf(replies, 200), countOf(replies, 400)]).toEqual([1, 49]);
  const second = await issue();
  expect(countOf(await times(8, (index) => verify(index % 2 ? second.code : longCode(second))), 200)).toBe(1);
  expect((await store.keys()).total).toBe(2);
});

test('a burst of wrong short codes stops at the limit, and links still work', async () => {
  const { issue, verify } = await endpoint();
  const issued = await issue();
  const replies = await times(25, () => verify(otherThan(issued.code)));
  expect([countOf(replies, 400), countOf(replies, 429)]).toEqual([10, 15]);
  const { body, headers } = await verify(issued.code);
  expect(body.errorCode).toBe('quota_exceeded');
  expect(Date.parse(headers['retry-after'])).toBeGreaterThan(Date.now());
  expect((await verify(longCode(issued))).status).toBe(200);
});

test.each([
  ['short', 100],
  ['long', 150],
])('of wrong %s codes from 150 networks, %i are tried, and more after 15 minutes', async (kind, allowed) => {
  const [advance, guesses] = [stoppedClock(), new Guesses(kind)];
  let tried = 0;
  async function claim() {
    tried++;
    return { refusal: 'invalid' };
  }
  const guess = (address) => guesses.attempt(address, 'hash', claim).catch(() => {});
  await times(150, (index) => guess(`2001:db8:${index}::1`));
  expect(tried).toBe(allowed);
  advance(15 * 60_000);
  await times(20, (index) => guess(`2001:db8:1::${index}`));
  expect(tried).toBe(allowed + 10);
});

test('addresses and codes are read in any spelling', () => {
  expect(networkOf('::ffff:127.0.0.1')).toBe(networkOf('127.0.0.1'));
  expect(networkOf('::ffff:127.0.0.1')).not.toBe(networkOf('::ffff:127.0.0.2'));
  expect(networkOf('fe80::1%lo')).toBe(networkOf('fe80::2'));
  expect(cleanCode('\u200e۱۲۳۴ – ٥٦７８\r\n')).toBe('12345678');
});

test('success, failures and chaff are of one size and all held back, and chaff changes nothing', async () => {
  const { issue, store, url, pin } = await endpoint();
  async function onTheWire(code, header = '') {
    const [socket, body] = [await pinnedSocket(url, pin), JSON.stringify({ code })];
    const start = performance.now();
    socket.write(
      `POST /api/verify HTTP/1.1\r\nHost: a\r\nConnection: close\r\n${header}Content-Length: ${body.length}\r\n\r\n${body}`,
    );
    const reply = Buffer.concat(await socket.toArray());
    expect(performance.now() - start).toBeGreaterThan(150);
    return { status: Number(reply.toString().split(' ')[1]), bytes: reply.length };
  }
  const { code } = await issue();
  const before = await store.dump();
  const chaff = await times(24, (index) => onTheWire(index % 2 ? code : otherThan(code), 'X-Chaff: 1\r\n'));
  expect(countOf(chaff, 200)).toBe(24);
  expect(await store.dump()).toEqual(before);

  const success = await onTheWire(code);
  expect(success.status).toBe(200);
  const failures = await times(12, (index) => onTheWire(index ? otherThan(code) : 7));
  expect([countOf(failures, 400), countOf(failures, 429)]).toEqual([11, 1]);
  const all = [...chaff, success, ...failures, await onTheWire(code, 'X-Chaff: 1\r\n')];
  expect([...new Set(all.map(({ bytes }) => bytes))]).toEqual([success.bytes]);
});

test('the page spends nothing, all else is a plain 404, and a renewed certificate is served', async () => {
  const { issue, verify, url, pin, renew } = await endpoint();
  const issued = await issue();
  const page = await pinnedRequest(`${url}/invite?code=${longCode(issued)}`, pin);
  expect(page.headers['content-security-policy']).toContain("default-src 'none'");
  const files = [...page.text.matchAll(/(?:src|href)="(.*?)"/g)].map(([, path]) => path);
  expect(files).not.toEqual([]);
  for (const path of files) expect((await pinnedRequest(`${url}/${path}`, pin)).status).toBe(200);

  const paths = ['/', `/api/verify?code=${issued.code}`, '/api/invites', '/invite/panel.js', '/invite/index.html'];
  for (const path of [...paths, '/key/none']) {
    const { status, text, headers } = await pinnedRequest(url + path, pin);
    expect([status, text]).toEqual([404, 'Not Found\n']);
    expect(JSON.stringify(headers)).not.toMatch(/winnow/i);
  }
  expect((await verify(longCode(issued))).status).toBe(200);

  const pems = newPems();
  renew(pems);
  expect((await pinnedRequest(`${url}/invite`, certSha256(pems.cert))).status).toBe(200);
});
