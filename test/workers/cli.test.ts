import { expect, test } from 'vitest';
import { defaultWorkers, parseWorkers } from '../../src/cli/workers-flag.ts';
import { configSchema } from '../../src/config/schema.ts';
import { forWorkers, keptBack, obstacleIn } from '../../src/engine/workers/division.ts';
import { dataPath } from '../../src/net/core.ts';
import { serve, stop, winnow } from '../helpers/cli.ts';
import { start } from '../helpers/engine.ts';
import { eventually, tcpEcho, tempFolder } from '../helpers/net.ts';
import { keyOf } from '../helpers/shadowsocks.ts';
import { socks5Connect } from '../helpers/socks.ts';

const SS = { type: 'shadowsocks', listen: '127.0.0.1:0', keys: [{ id: 'ann', ...keyOf('aes-256-gcm') }] };

test('the default is one worker for every two cores', () => {
  expect([1, 2, 3, 4, 9, 500].map((cores) => defaultWorkers(cores).count)).toEqual([1, 1, 1, 2, 4, 64]);
  for (const text of ['0', '-1', '1.5', '65', 'all', '']) expect(() => parseWorkers(text)).toThrow('from 1 to 64');
});

test('what has to exist once stays with the main thread', () => {
  const { inbounds } = configSchema.parse({
    inbounds: {
      plain: SS,
      plugin: { ...SS, carriers: [{ type: 'plugin', program: 'other' }] },
      quic: { ...SS, carriers: [{ type: 'quic', selfSigned: true }] },
      acme: { ...SS, carriers: [{ type: 'tls', acme: { hosts: ['proxy.test'] } }] },
    },
  });
  expect([...keptBack(inbounds).keys()]).toEqual(['plugin', 'quic', 'acme']);

  const server = { type: 'shadowsocks', server: '127.0.0.1:1', ...keyOf('aes-256-gcm') };
  expect(obstacleIn({ inbounds, outbounds: { server } })).toBeUndefined();
  expect(obstacleIn({ outbounds: { server: { ...server, shape: 'constant:1mbit' } } })).toContain('shape');
  expect(obstacleIn({ manager: { listen: '127.0.0.1:0' } })).toBe('"manager"');
  expect(obstacleIn({ lists: { ads: { url: 'https://lists.test/ads' } } })).toContain('"ads"');
  // Without its rules, a session that an idle worker still has would go direct.
  expect(forWorkers({ inbounds, scripts: ['a.js'] }, true)).toEqual({ inbounds, default: 'block' });
});

test('the portable path says what it lacks', async () => {
  const words = ['serve', '--data', tempFolder(), '--listen', '127.0.0.1:0', '--workers', '2'];
  const { status, stderr } = await winnow(words, { env: { WINNOW_DATA_PATH: 'portable' } });
  expect([status, stderr]).toEqual([2, expect.stringContaining('--workers 2 needs the native core')]);
});

test.runIf(dataPath.name === 'native')(
  'serve counts for all its workers, and keeps its port to itself',
  { timeout: 180_000 },
  async () => {
    const server = await serve(['--workers', '2', '--allow-private', '--metrics', '127.0.0.1:0']);
    const client = await start({
      inbounds: { proxy: { type: 'proxy', listen: '127.0.0.1:0' } },
      outbounds: { server: server.link },
      default: 'server',
    });
    const echo = await tcpEcho();
    for (let i = 0; i < 40; i++) {
      const peer = await socks5Connect(client.address('proxy'), echo);
      peer.socket.end(Buffer.alloc(1000));
      expect(await peer.rest()).toHaveLength(1000);
    }
    const [, metrics] = await server.until(() => /inbound=metrics address=(\S+)\n/.exec(server.stderr));
    await eventually(async () => {
      const text = await (await fetch(`http://${metrics}/metrics`)).text();
      expect(text).toContain('shadowsocks_data_bytes{access_key="0",dir="p>t",proto="tcp"} 40000\n');
    });

    const listen = `127.0.0.1:${server.address.port}`;
    const second = await winnow(['serve', '--data', tempFolder(), '--listen', listen, '--workers', '2']);
    expect([second.status, second.stderr]).toEqual([1, expect.stringContaining('another program uses that port')]);

    expect((await stop(server)).status).toBe(0);
    expect(server.stderr).not.toContain(' error ');
    const { stdout } = await winnow(['key', 'list', '--json', '--data', server.data]);
    expect(stdout).toMatch(/\b80000\b/);
  },
);
