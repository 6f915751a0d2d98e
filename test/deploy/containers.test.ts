// No container engine runs in the tests. These hold the files to the program that they describe.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { expectEcho, ROOT, spawnCli, startCli, stop, winnow } from '../helpers/cli.ts';
import { start, startClient } from '../helpers/engine.ts';
import { scrape } from '../helpers/metrics.ts';
import { tcpClient, tempFolder } from '../helpers/net.ts';
import { keyOf } from '../helpers/shadowsocks.ts';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const dockerfile = read('Dockerfile').replaceAll('\\\n', '');
const all = (instruction) => [...dockerfile.matchAll(new RegExp(`^${instruction} (.*)`, 'gm'))].map(([, rest]) => rest);
const entrypoint = JSON.parse(all('ENTRYPOINT')[0]);
const { services } = parse(read('compose.yaml'));
const soon = (check) => vi.waitFor(check, { timeout: 15_000, interval: 50 });

test('the Dockerfile copies exactly what .dockerignore lets through, and all of it exists', () => {
  const copied = all('COPY')
    .filter((words) => !words.startsWith('--from'))
    .flatMap((words) => words.split(' ').slice(0, -1));
  expect(copied.sort()).toEqual(
    read('.dockerignore')
      .match(/(?<=^!).*/gm)
      .sort(),
  );
  expect(copied.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
});

test("the image's command keeps its state in the volume, and its health check follows the server", async () => {
  const [root, listen] = [tempFolder(), '127.0.0.1:0'];
  const [variable, state] = all('ENV')[0].split('=');
  const onLoopback = ['--listen', listen, '--admin', listen, '--metrics', listen];
  const server = await startCli([...entrypoint.slice(1), ...onLoopback], { env: { [variable]: join(root, state) } });
  expect(existsSync(join(root, all('VOLUME')[0], 'winnow.db'))).toBe(true);

  const [, metrics] = await soon(
    () => /metrics.*?(127\.0\.0\.1:\d+)/.exec(server.stderr) ?? expect.fail(server.stderr),
  );
  const [, flag, script] = JSON.parse(all('HEALTHCHECK')[0].split('CMD')[1]);
  const inImage = entrypoint[entrypoint.indexOf('--metrics') + 1];
  expect(script).toContain(inImage);
  const check = async (address) =>
    (await spawnCli([flag, script.replace(inImage, address)], { command: [process.execPath] }).exited).status;
  expect(await check(metrics)).toBe(0);
  expect(await check(`${metrics}/elsewhere`)).toBe(1);
  expect((await stop(server)).status).toBe(0);
});

test("the Compose file has serve's flags, no default password, and only the proxy's port in public", async () => {
  const { stdout } = await winnow(['serve', '--help']);
  for (const flag of services.winnow.command.filter((word) => word.startsWith('--')))
    expect(stdout).toContain(`${flag} <`);
  expect(stdout).toContain(Object.keys(services.winnow.environment).find((name) => name.startsWith('WINNOW_')));
  expect(services.winnow.environment.PGPASSWORD).toMatch(/^\$\{POSTGRES_PASSWORD:\?/);
  expect(services.postgres.environment.POSTGRES_PASSWORD).toBe(services.winnow.environment.PGPASSWORD);
  const open = Object.values(services).flatMap(({ ports = [] }) =>
    ports.filter((port) => !port.startsWith('127.0.0.1:')),
  );
  const port = entrypoint[entrypoint.indexOf('--listen') + 1].slice(1);
  expect(open).toEqual([`${port}:${port}/tcp`, `${port}:${port}/udp`]);
});

test('every metric and label of the Grafana dashboard is in a real scrape', async () => {
  const [key, listen] = [keyOf('aes-256-gcm'), '127.0.0.1:0'];
  const ss = { type: 'shadowsocks', listen, allowPrivate: true, keys: [{ id: 'ann', ...key }] };
  const server = await start({ inbounds: { ss }, metrics: { listen } });
  await expectEcho((await startClient(server.address('ss'), { ...key, shape: 'pad' })).address('proxy'));
  (await tcpClient(server.address('ss'))).socket.end(Buffer.alloc(100));

  const { panels } = JSON.parse(read('docs/grafana.json'));
  await soon(async () => {
    const series = [...(await scrape(server.address('metrics'))).keys()];
    for (const { expr, legendFormat = '' } of panels.flatMap(({ targets }) => targets)) {
      const names = expr.match(/\w+(?=\{)/g);
      const labels = [expr.match(/\w+(?==)/g), /by \((.*?)\)/.exec(expr)?.[1].split(', '), legendFormat.match(/\w+/g)];
      for (const name of names) {
        const found = series.find((each) => each.split('{')[0] === name);
        expect(found, name).toBeDefined();
        // Prometheus adds `instance`.
        for (const label of labels.flat()) if (label && label !== 'instance') expect(found).toContain(`${label}=`);
      }
    }
  });
});
