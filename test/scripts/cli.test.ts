import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startCli, stop, winnow } from '../helpers/cli.ts';
import { start } from '../helpers/engine.ts';
import { tcpEcho } from '../helpers/net.ts';
import { codeFor, scriptFiles } from '../helpers/scripts.ts';
import { PROXY } from '../helpers/socks.ts';

const SLOW = { timeout: 90_000 };

test('script try prints the verdict on each kind of sample, or the failure', SLOW, async () => {
  const [file] = scriptFiles(`export const onQuery = ({ type }) => ({ block: type === 'HTTPS' });
    export const onAddress = ({ program }) => ({ port: 8443, direct: program.name === 'curl' });
    export const wantsResponseBody = () => true;
    export const onResponse = ({ body }, { headers }) => ({ body: winnow.text(body) + headers.a });`);
  const attempt = (...flags) => winnow(['script', 'try', file, ...flags]);
  const verdict = async (...flags) => JSON.parse((await attempt(...flags)).stdout);
  expect(await verdict('--query', 'site.example', '--type', 'https')).toEqual({ block: true });
  expect(await verdict('--address', 'site.example:443', '--program', '/usr/bin/curl')).toEqual({
    target: 'site.example:8443',
    outbound: 'direct',
  });
  const exchange = await verdict('--request', 'https://site.example', '--header', 'A: b', '--response-body', 'a');
  expect(exchange.response).toEqual({ status: 200, headers: {}, body: 'ab' });
  expect(await attempt('--address', 'site.example:443')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`winnow: ${file}:2: onAddress: TypeError`),
  });
});

test('connect --script follows the file, and outlives a broken one', SLOW, async () => {
  const [echo, server] = [await tcpEcho(), await start({ inbounds: { proxy: PROXY } })];
  const [file] = scriptFiles('export const onAddress = () => ({ block: true });');
  const link = `socks5://127.0.0.1:${server.address('proxy').port}`;
  const run = await startCli(['connect', link, '--listen', '127.0.0.1:0', '--script', file]);
  expect(await codeFor(run.address, echo)).toBe(2);
  writeFileSync(file, 'export const');
  await run.until(() => /cannot reload.*0.js:1: SyntaxError/.test(run.stderr));
  expect(await codeFor(run.address, echo)).toBe(2);
  writeFileSync(file, 'export const onAddress = () => {};');
  await run.until(() => / reloaded /.test(run.stderr));
  expect(await codeFor(run.address, echo)).toBe(0);
  await stop(run, 'SIGKILL');
});
