// Plays what Brook's client sent to our server, and what Brook's server sent to our client.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parseBrookLink } from '../src/protocols/brook/link.ts';
import { movableDate } from './helpers/clock.ts';
import { start } from './helpers/engine.ts';
import { tcpClient, udpPeer } from './helpers/net.ts';
import { datagramTurns, RECORDINGS, streamTurns, watchedServer } from './helpers/recordings.ts';
import { authority, PROXY, readUntil, socks5Associate, socks5Connect } from './helpers/socks.ts';

const FOLDER = new URL('brook/', RECORDINGS);
const revive = (name, value) =>
  name === 'up' || name === 'down' ? value.map((text) => Buffer.from(text, 'base64')) : value;
const recordings = readdirSync(FOLDER).map((file) => ({
  file,
  ...JSON.parse(readFileSync(new URL(file, FOLDER), 'utf8'), revive),
}));

test('every format has a recording', () => expect(recordings).toHaveLength(4));

describe.each(recordings)('$file', ({ link, time, tcp, udp }) => {
  const { server, udpovertcp: _, password, ...wire } = parseBrookLink(link);
  const isWebSocket = server.startsWith('ws://');
  const joined = (turns, part) => Buffer.concat(turns.map((turn) => turn[part]));

  /** The recorded target exists only in the recorder's namespace: it leads to `standIn`, and nothing else is dialled. */
  async function startServer({ host, port }, standIn) {
    movableDate()(Date.parse(time) - Date.now());
    const carriers = isWebSocket ? [{ type: 'websocket', path: '/ws', raw: true }] : [];
    const keys = [{ id: 'recorded', password }];
    const named = /^\d/.test(host) ? { cidr: [`${host}/32`] } : { exactDomain: [host] };
    const engine = await start({
      inbounds: { brook: { type: 'brook', listen: '127.0.0.1:0', allowPrivate: true, keys, carriers, ...wire } },
      rules: [{ ...named, port: [port], rewrite: authority(standIn), use: 'direct' }],
      default: 'block',
    });
    return engine.address('brook');
  }

  async function playClient(address, { up }) {
    const client = await tcpClient(address);
    const bytes = Buffer.concat(up);
    const headEnd = isWebSocket ? bytes.indexOf('\r\n\r\n') + 4 : 0;
    client.write(bytes.subarray(0, headEnd));
    if (isWebSocket) expect(String(await readUntil(client, '\r\n\r\n'))).toMatch(/^HTTP\/1.1 101/);
    client.write(bytes.subarray(headEnd));
  }

  async function startClient(address) {
    const far = link.replace('127.0.0.1%3A9999', encodeURIComponent(authority(address)));
    return (await start({ inbounds: { proxy: PROXY }, outbounds: { far }, default: 'far' })).address('proxy');
  }

  /** Only the answer to the WebSocket key depends on the client. */
  async function playServer(client, { down }) {
    const bytes = Buffer.concat(down);
    const headEnd = isWebSocket ? bytes.indexOf('\r\n\r\n') + 4 : 0;
    if (isWebSocket) {
      const [, key] = /Sec-WebSocket-Key: (\S+)/i.exec(String(await readUntil(client, '\r\n\r\n')));
      const accept = createHash('sha1').update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest('base64');
      client.write(bytes.toString('latin1', 0, headEnd).replace(/(?<=Accept: )\S+/, accept));
    }
    await client.read(1);
    client.write(bytes.subarray(headEnd));
  }

  test("our server reads the client's connection", async () => {
    const target = await watchedServer();
    await playClient(await startServer(tcp.target, target), tcp);
    const expected = joined(streamTurns(tcp.size), 'request');
    expect(await (await target.first).read(expected.length)).toEqual(expected);
  });

  test("our server reads the client's datagrams", async () => {
    const [target, client] = [await udpPeer(), await udpPeer()];
    const address = await startServer(udp.target, target);
    if (udp.inStream) await playClient(address, udp);
    else for (const bytes of udp.up) client.send(bytes, address);
    for (const { request } of datagramTurns()) expect((await target.next(15_000)).bytes).toEqual(request);
  });

  test("our client reads the server's connection", async () => {
    const far = await watchedServer();
    const [app] = await Promise.all([
      startClient(far).then((proxy) => socks5Connect(proxy, tcp.target)),
      far.first.then((client) => playServer(client, tcp)),
    ]);
    const expected = joined(streamTurns(tcp.size), 'reply');
    expect(await app.read(expected.length)).toEqual(expected);
  });

  test("our client reads the server's datagrams", async () => {
    const far = await (udp.inStream ? watchedServer() : udpPeer());
    const app = await socks5Associate(await startClient(far));
    app.send('hello', udp.target);
    if (udp.inStream) await playServer(await far.first, udp);
    else {
      const client = await far.next(15_000);
      for (const bytes of udp.down) far.send(bytes, client);
    }
    for (const { reply } of datagramTurns()) expect(await app.next(15_000)).toEqual({ bytes: reply, ...udp.target });
  });
});
