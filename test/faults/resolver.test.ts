import { expect, test } from 'vitest';
import { nameServer, SERVFAIL, zone } from '../helpers/dns.ts';
import { start } from '../helpers/engine.ts';
import { memoryLog, tcpEcho } from '../helpers/net.ts';
import { PROXY, socks5Connect } from '../helpers/socks.ts';

test('a dead resolver is reported once and without a name, and its failures are not remembered', async () => {
  let answer = () => ({ flags: SERVFAIL });
  const server = await nameServer((query) => answer(query));
  const log = memoryLog();
  const engine = await start({ inbounds: { proxy: PROXY }, dns: { servers: [server.entry] } }, { log });
  const { port } = await tcpEcho();
  const reach = (host) => socks5Connect(engine.address('proxy'), { host, port });
  const said = () => log.lines.filter(({ message }) => message.includes('name servers')).map(({ level }) => level);

  for (const host of ['a.private.test', 'b.private.test', 'c.private.test'])
    await expect(reach(host)).rejects.toThrow();
  await reach('127.0.0.1');
  expect(said()).toEqual(['warn']);

  answer = zone({ 'a.private.test': ['127.0.0.1'] });
  await reach('a.private.test');
  expect(said()).toEqual(['warn', 'info']);
  expect(JSON.stringify(log.lines.filter(({ level }) => level !== 'debug'))).not.toContain('private');
});
