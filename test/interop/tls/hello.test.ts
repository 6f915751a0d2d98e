// Our ClientHello beside Chromium's, and curl's through a filter.
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { calculateJa4, getExtensionData, isGREASE, readTlsClientHello } from 'read-tls-client-hello';
import { expect, onTestFinished, test } from 'vitest';
import { startChain } from '../../helpers/hops.ts';
import { eventually, tcpServer, watch } from '../../helpers/net.ts';
import { authority, CONNECT, socks5Ask } from '../../helpers/socks.ts';
import { certificate } from '../../helpers/tls.ts';
import { launchChromium } from '../../peers/chromium.ts';
import { findProgram, nextAddress, run, startListener, TARGET } from '../../peers/process.ts';

const [SCSV, PADDING] = [0xff, 21];

/** The first hello that `dial(port)` causes. */
async function helloOf(dial) {
  const hellos = [];
  const { port } = await tcpServer(async (socket) => {
    await readTlsClientHello(socket).then(
      (hello) => hellos.push(hello),
      () => {},
    );
    socket.destroy();
  });
  await dial(port);
  await eventually(() => expect(hellos).not.toEqual([]));
  return hellos[0];
}

const ourHello = (keys) =>
  helloOf(async (port) => {
    const carriers = [{ type: 'tls', serverName: TARGET.name, ...keys }];
    const { proxy } = await startChain([{ type: 'socks5', server: `127.0.0.1:${port}`, carriers }]);
    await socks5Ask(proxy, CONNECT, { host: '127.0.0.1', port });
  });

function partsOf(hello) {
  const real = (numbers) => numbers.filter((number) => !isGREASE(number));
  return {
    ciphers: real(hello.cipherSuites),
    extensions: real(hello.extensions.map(({ id }) => id)).sort((a, b) => a - b),
    signatures: real(getExtensionData(hello, 'signature_algorithms').algorithms),
    groups: real(getExtensionData(hello, 'supported_groups').groups),
    versions: real(getExtensionData(hello, 'supported_versions').versions),
    alpn: getExtensionData(hello, 'alpn')?.protocols,
  };
}

test("chrome-like offers only what Chromium does, in its order, and its JA4 is still not Chromium's", async () => {
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  const hellos = {
    chromium: await helloOf((port) => page.goto(`https://localhost:${port}`).catch(() => {})),
    'chrome-like': await ourHello({ fingerprint: 'chrome-like' }),
    default: await ourHello({}),
  };
  console.log(`Chromium ${browser.version()}, Node ${process.version}, OpenSSL ${process.versions.openssl}`);
  for (const [name, hello] of Object.entries(hellos))
    console.log(name, calculateJa4(hello), JSON.stringify(partsOf(hello)));

  const [theirs, ours, plain] = Object.values(hellos).map(partsOf);
  ours.ciphers = ours.ciphers.filter((id) => id !== SCSV);
  ours.extensions = ours.extensions.filter((id) => id !== PADDING);
  // A newer browser offers more, which is no fault of ours.
  for (const part of Object.keys(theirs)) {
    expect(ours[part], part).toEqual(theirs[part].filter((each) => ours[part].includes(each)));
  }
  expect([ours.ciphers.length, ours.alpn]).toEqual([15, ['h2', 'http/1.1']]);
  expect(plain.ciphers.length).toBeGreaterThan(theirs.ciphers.length);
  expect(calculateJa4(hellos['chrome-like'])).not.toBe(calculateJa4(hellos.chromium));
});

const curlTrusting =
  (cert) =>
  async (server, split, path = '') => {
    const { proxy } = await startChain([{ type: 'direct', carriers: split && [{ type: 'split', ...split }] }]);
    const flags = ['--disable', '--silent', '--show-error', '--max-time', '40', '--cacert', cert, '--noproxy', ''];
    const url = `https://${TARGET.name}:${server.port}/${path}`;
    return (await run(findProgram('curl'), [...flags, '--proxy', `socks5h://${authority(proxy)}`, url])).stdout;
  };

test("curl's hello, split by direct, is understood by OpenSSL and passes a filter that joins TCP", async () => {
  const { cert, key } = certificate();
  const address = nextAddress();
  const words = ['s_server', '-www', '-accept', authority(address), '-cert', cert, '-key', key];
  const site = await startListener(findProgram('openssl'), address, () => words, ['tcp']);
  onTestFinished(site.stop);
  const filter = await tcpServer((socket) => {
    let seen = Buffer.alloc(0);
    socket.on('data', function look(bytes) {
      seen = Buffer.concat([seen, bytes]);
      if (seen.length < 5 || seen.length < 5 + seen.readUInt16BE(3)) return;
      if (seen.includes(TARGET.name)) return socket.resetAndDestroy();
      const onward = connect(address).on('error', () => socket.destroy());
      onward.write(seen);
      socket.off('data', look).pipe(onward).pipe(socket);
    });
  });

  const curl = curlTrusting(cert);
  await expect(curl(filter)).rejects.toThrow('curl: (35)');
  await expect(curl(filter, { by: 'tcp' })).rejects.toThrow('curl: (35)');
  expect(await curl(filter, { by: 'record' })).toContain('s_server');
  for (const by of ['tcp', 'record']) {
    for (const more of [{}, { size: [1, 1], delay: [0, 0] }, { size: [30, 90] }]) {
      expect(await curl(site, { by, ...more })).toContain('s_server');
    }
  }
});

test("so it is by Go's TLS, which Pebble serves with", async () => {
  const { cert, key } = certificate();
  const address = nextAddress();
  function prepare(folder) {
    const config = join(folder, 'pebble.json');
    const pebble = { listenAddress: authority(address), certificate: cert, privateKey: key };
    writeFileSync(config, JSON.stringify({ pebble }));
    return ['-config', config];
  }
  const site = await startListener(findProgram('pebble'), address, prepare, ['tcp']);
  onTestFinished(site.stop);
  for (const split of [{ by: 'tcp' }, { by: 'record' }, { by: 'record', size: [1, 9], delay: [0, 0] }]) {
    expect(await curlTrusting(cert)(site, split, 'dir')).toContain('newOrder');
  }
});

test('the kernel receives the pieces as segments of their own', async () => {
  const accepted = [];
  const server = await tcpServer((socket) => accepted.push(watch(socket)));
  const finished = curlTrusting(certificate().cert)(server, { by: 'tcp' }).catch(() => {});
  await eventually(() => expect(accepted).toHaveLength(1));
  await accepted[0].read((await accepted[0].read(5)).readUInt16BE(3));
  expect((await run('ss', ['-Htin', `sport = :${server.port}`])).stdout).toMatch(/data_segs_in:[2-9]/);
  accepted[0].socket.destroy();
  await finished;
});
