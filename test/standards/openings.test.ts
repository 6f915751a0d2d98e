// Corners of the openings of SSH (RFC 4253), WebSocket (RFC 6455) and ACME (RFC 8555).
import { generateKeyPairSync } from 'node:crypto';
import { connect } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { fetchVia } from '../../src/carriers/fetch.ts';
import { AcmeSession } from '../../src/carriers/tls/acme-session.ts';
import { answerTo, upgrade } from '../../src/carriers/websocket/handshake.ts';
import { Cancellation } from '../../src/net/cancellation.ts';
import { toDuplex } from '../../src/net/duplex.ts';
import { gather } from '../../src/net/gather.ts';
import { streamPair } from '../../src/net/pipe.ts';
import { readHead } from '../../src/protocols/http/codec.ts';
import { createInbound } from '../../src/protocols/ssh/inbound.ts';
import { createOutbound } from '../../src/protocols/ssh/outbound.ts';
import { WholeVersionLine } from '../../src/protocols/ssh/version-line.ts';
import { tcpEcho } from '../helpers/net.ts';
import { ANN, startSshServer } from '../helpers/ssh.ts';

vi.mock('../../src/carriers/fetch.ts', () => ({ fetchVia: vi.fn() }));

describe('an SSH version line', () => {
  /** Passes the first chunk on after `greeting`, a byte in each read. */
  function trickle(from, to, greeting = '') {
    from.once('data', (first) => {
      for (const byte of Buffer.concat([Buffer.from(greeting), first])) to.write(Buffer.of(byte));
      from.pipe(to);
    });
  }

  test('may come to a client in many reads, after other lines', async () => {
    const { outbound, address } = await startSshServer();
    const [near, far] = streamPair();
    const [client, server] = [toDuplex(far), connect(address)].map((socket) => socket.on('error', () => {}));
    onTestFinished(() => void server.destroy());
    client.pipe(server);
    trickle(server, client, 'Welcome to SSH-land\r\n\r\n');
    const stream = await createOutbound(outbound, { via: { connect: async () => near } }).connect(await tcpEcho(), {});
    const echo = toDuplex(stream).on('error', () => {});
    echo.write('ping');
    expect(String(await new Promise((resolve) => echo.once('data', resolve)))).toBe('ping');
  });

  test('may come to a server in many reads', async () => {
    const { outbound } = await startSshServer();
    const router = { connect: async () => streamPair()[0] };
    const inbound = await createInbound({ users: [ANN] }, { router, counters: { add() {} } });
    const [[near, middle], [other, far]] = [streamPair(), streamPair()];
    const [client, server] = [middle, other].map((stream) => toDuplex(stream).on('error', () => {}));
    onTestFinished(() => near.abort());
    await inbound.acceptStream(far, { source: { host: '127.0.0.1', port: 1 }, admit() {} });
    server.pipe(client);
    trickle(client, server);
    const dialer = createOutbound(outbound, { via: { connect: async () => near } });
    expect((await dialer.connect({ host: 'site.test', port: 9 }, {})).closed).toBe(false);
  });

  test.each([
    ['client', 'x'.repeat(8 * 1024)],
    ['server', 'hello\r\n'.repeat(5000)],
  ])('is not waited for without end from a %s', (peer, text) => {
    const [near, far] = streamPair();
    const stream = new WholeVersionLine(near, peer);
    stream.resume();
    far.write(Buffer.from(text.slice(0, 8000)));
    expect(stream.closed).toBe(false);
    far.write(Buffer.from(`${text.slice(8000)}SSH-2.0-late\r\n`));
    expect(stream.error.message).toBe(`the SSH ${peer} sent no version line`);
  });
});

describe('a WebSocket handshake', () => {
  const REQUEST = {
    Upgrade: 'websocket',
    Connection: 'Upgrade',
    'Sec-WebSocket-Key': 'dGhlIHNhbXBsZSBub25jZQ==',
    'Sec-WebSocket-Version': '13',
  };

  test.each([
    [{ Upgrade: 'h2c, WebSocket', Connection: 'keep-alive, upgrade' }, true],
    [{ Connection: 'close' }, false],
    [{ 'Sec-WebSocket-Key': 'c2hvcnQ=' }, false],
  ])('with %j is answered: %s', (change, isAnswered) => {
    const fields = Object.entries({ ...REQUEST, ...change });
    expect(answerTo({ method: 'GET', fields }, []) !== undefined).toBe(isAnswered);
  });

  async function shake(asked, answered, edit = (text) => text) {
    const [near, far] = streamPair();
    const done = upgrade(near, '/', Object.entries({ Host: 'a', ...asked }));
    const { fields } = await gather(far, 4096, readHead);
    far.write(Buffer.from(edit(String(answerTo({ method: 'GET', fields }, Object.entries(answered))))));
    return done;
  }

  test('fails on an answer that is no upgrade, or chooses what was not offered', async () => {
    await expect(shake({}, {}, (text) => text.replace('Connection: Upgrade', 'A: b'))).rejects.toThrow('not match');
    for (const name of ['Sec-WebSocket-Protocol', 'Sec-WebSocket-Extensions']) {
      await expect(shake({}, { [name]: 'b' })).rejects.toThrow('did not offer');
      await expect(shake({ [name]: 'a' }, { [name]: 'b' })).rejects.toThrow('did not offer');
      await expect(shake({ [name]: 'a, b' }, { [name]: 'b' })).resolves.toBeUndefined();
    }
  });
});

test('an ACME nonce that is not base64url is ignored', async () => {
  const directory = { newNonce: 'https://ca.test/nonce', newAccount: 'https://ca.test/account' };
  let used = '';
  fetchVia.mockImplementation(async (_via, url, { body }) => {
    if (body) used = JSON.parse(Buffer.from(JSON.parse(body).protected, 'base64url')).nonce;
    const headers = { 'replay-nonce': url === directory.newNonce ? 'good' : 'one, two', location: 'https://ca.test/1' };
    return { status: 200, headers, body: Buffer.from(JSON.stringify(directory)) };
  });
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  await new AcmeSession({ directory: 'https://ca.test/' }, privateKey, new Cancellation()).logIn();
  expect(used).toBe('good');
});
