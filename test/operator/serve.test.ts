// The whole service, in a process of its own.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { addKey, removeKey } from '../../src/operator/keys.ts';
import { offlineOperator } from '../../src/operator/offline.ts';
import { parseLink } from '../../src/protocols/shadowsocks/link.ts';
import { serve, stop } from '../helpers/cli.ts';
import { expectEchoes } from '../helpers/limits.ts';
import { eventually, memoryLog, tcpClient, tcpEcho, tempFolder } from '../helpers/net.ts';
import { holderOf } from '../helpers/node.ts';
import { tempStore } from '../helpers/store.ts';

test('keys, usage, the host and the management address outlast kill -9', async () => {
  const first = await serve(['--allow-private', '--host', 'proxy.test'], { listen: '127.0.0.1' });
  const operator = offlineOperator(await tempStore(first.data), memoryLog());
  const key = await addKey(operator, { dataLimit: { bytes: 3000, period: 'total' } });
  await expectEchoes(await (await holderOf(first, key)).echoing(), 996);
  const usage = async () => (await operator.store.usageByKey(0)).get(key.id);
  await eventually(async () => expect(await usage()).toEqual({ up: 1000, down: 1000 }), 15_000);
  await stop(first, 'SIGKILL');

  const second = await serve(['--allow-private'], { data: first.data, listen: '127.0.0.1' });
  expect(second.stdout).toBe(first.stdout);
  const peer = await (await holderOf(second, key)).echoing();
  peer.write(Buffer.alloc(992));
  await peer.rest();
  await removeKey(operator, '0');
  await stop(second);
  expect((await usage()).up).toBe(1996);

  await removeKey(operator, key.id);
  expect((await serve([], { data: first.data })).link).toBeNull();
});

test("no client reaches the server's own listeners, and SIGHUP reloads the config", async () => {
  const [config, target] = [join(tempFolder(), 'more.yaml'), await tcpEcho()];
  writeFileSync(config, `rules: [{port: [${target.port}], use: block}]\nlog: {level: debug}`);
  const any = '127.0.0.1:0';
  const server = await serve(['--allow-private', '--config', config, '--invites', any, '--metrics', any]);
  const holder = await holderOf(server, parseLink(server.link));
  const [, metrics] = await server.until(() => /inbound=metrics address=\S+:(\d+)\n/.exec(server.stderr));
  const own = [new URL(server.apiUrl).port, new URL(server.inviteUrl).port, metrics].map(Number);
  for (const port of [...own, target.port]) {
    // A TLS listener answers an empty hello with an alert.
    const request = port === own[2] ? 'GET /metrics HTTP/1.1\r\n\r\n' : '\x16\x03\x01\x00\x04\x01\x00\x00\x00';
    const at = { host: '127.0.0.1', port };
    const [direct, relayed] = [await tcpClient(at), await holder.connect(at)];
    for (const peer of [direct, relayed]) peer.write(request);
    await direct.read(1);
    direct.socket.destroy();
    expect(await relayed.rest()).toHaveLength(0);
  }

  const kept = await holder.echoing();
  writeFileSync(config, 'rules: [{port: [1], use: nowhere}]');
  server.child.kill('SIGHUP');
  await server.until(() => /cannot reload.*more\.yaml:1:/.test(server.stderr));
  writeFileSync(config, 'rules: []');
  server.child.kill('SIGHUP');
  await server.until(() => server.stderr.includes('reloaded'));
  await expectEchoes(await holder.connect(target));
  await expectEchoes(kept);
  for (const secret of [new URL(server.apiUrl).pathname, parseLink(server.link).password]) {
    expect(server.stderr).not.toContain(secret);
  }
});
