// When an order is tried again. Orders that succeed are in the interop suite, with Pebble.
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openAcme } from '../../src/carriers/tls/acme.ts';
import { makeSelfSigned } from '../../src/carriers/tls/self-signed.ts';
import { eventually, listening, memoryLog, tcpEcho, tempFolder } from '../helpers/net.ts';

const MINUTE_MS = 60_000;
const pems = await makeSelfSigned(['127.0.0.1']);

/** A source whose authority refuses every account, with `headers`. The date stands still. */
async function refusedSource(headers = {}, options = {}) {
  const requests = [];
  const server = https.createServer(pems, (request, response) => {
    requests.push(request.url);
    const directory = { newNonce: `${url}/nonce`, newAccount: `${url}/account` };
    if (request.method !== 'POST') response.writeHead(200, { 'replay-nonce': 'n' }).end(JSON.stringify(directory));
    else response.writeHead(429, headers).end('{"detail": "too many"}');
  });
  const url = `https://127.0.0.1:${(await listening(server)).port}`;
  const [folder, log] = [tempFolder(), memoryLog()];
  const ca = join(folder, 'ca.pem');
  writeFileSync(ca, pems.cert);
  const acme = { directory: url, ca, listen: { host: '127.0.0.1', port: 0 }, ...options };
  const source = await openAcme(acme, { hosts: ['keys.test'], folder, log });
  onTestFinished(() => source.close());

  let now = Date.now();
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now);
  onTestFinished(() => spy.mockRestore());
  /** Lets one order fail, checks that none starts early, and goes to the time of the next. */
  async function fail() {
    log.lines.length = 0;
    source.poll();
    source.poll();
    await eventually(() => expect(log.lines.map(({ level }) => level)).toEqual(['info', 'error']), 15_000);
    const { cause, nextTry } = log.lines[1];
    const minutes = (Date.parse(nextTry) - now) / MINUTE_MS;
    now = Date.parse(nextTry) - 1;
    expect([source.poll(), log.lines.length]).toEqual([undefined, 2]);
    now++;
    return { cause, minutes };
  }
  return { fail, requests, setBack: (ms) => (now -= ms) };
}

test('each failure is followed by a longer rest, up to six hours', async () => {
  const { fail } = await refusedSource();
  for (const minutes of [1, 4, 16, 64, 256, 360, 360]) {
    expect(await fail()).toEqual({ minutes, cause: 'the authority says: too many' });
  }
});

test('a rest ends when the clock is set back to before it', async () => {
  const { fail, setBack } = await refusedSource();
  await fail();
  setBack(365 * 1440 * MINUTE_MS);
  expect((await fail()).minutes).toBe(4);
});

test('the rest is as long as the authority asks', async () => {
  const { fail } = await refusedSource({ 'retry-after': '86400' });
  expect((await fail()).minutes).toBe(1440);
});

test('nothing is sent to a directory that cannot be verified, or while the port is taken', async () => {
  const { host, port } = await tcpEcho();
  const taken = await refusedSource({}, { listen: { host, port } });
  expect((await taken.fail()).cause).toBe(`cannot answer the challenge on port ${port}: another program listens on it`);
  const unknown = await refusedSource({}, { ca: undefined });
  expect((await unknown.fail()).cause).toMatch(/self.signed/);
  expect([taken.requests, unknown.requests]).toEqual([[], []]);
});
