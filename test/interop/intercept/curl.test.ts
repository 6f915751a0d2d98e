// curl, trusting the device's authority alone, through interception and the example script.
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { ROOT } from '../../helpers/cli.ts';
import { intercepting } from '../../helpers/intercept.ts';
import { findProgram, run } from '../../peers/process.ts';

const scripts = [`${ROOT}examples/scripts/rewrite-response.js`];
const MARKED = '<title>[intercepted] Page</title>';

function page(_, response) {
  response.writeHead(200, { 'content-type': 'text/html', 'content-encoding': 'gzip' });
  response.end(gzipSync('<title>Page</title>'));
}

async function curl({ proxy, port }, scheme, ...flags) {
  const through = ['--noproxy', '', '--proxy', `socks5h://${proxy.host}:${proxy.port}`];
  const told = ['--write-out', ' %{http_version} %{http_code}'];
  const url = `${scheme}://target.test:${port}/`;
  return (await run(findProgram('curl'), ['-qsS', '--compressed', ...through, ...told, ...flags, url])).stdout;
}

test('in TLS', async () => {
  const scene = await intercepting(page, { scripts });
  for (const version of ['1.1', '2']) {
    const flags = [`--http${version}`, '--cacert', scene.ca.cert];
    expect(await curl(scene, 'https', ...flags)).toBe(`${MARKED} ${version} 200`);
    expect(await curl(scene, 'https', ...flags, '--header', 'Host: other.test')).toMatch(/ 421$/);
  }
  // 60: the certificate is not trusted.
  await expect(curl(scene, 'https', '--cacert', scene.real.cert)).rejects.toMatchObject({ code: 60 });
  expect(scene.seen.map(({ httpVersion }) => httpVersion)).toEqual(['1.1', '2.0']);
});

test('in the clear, where --http2 offers an upgrade', async () => {
  const scene = await intercepting(page, { scripts, speaks: 'plain' });
  for (const flag of ['--http1.1', '--http2']) expect(await curl(scene, 'http', flag)).toBe(`${MARKED} 1.1 200`);
});

test('HTTP/2 in the clear', async () => {
  const scene = await intercepting(page, { scripts, speaks: 'h2c' });
  expect(await curl(scene, 'http', '--http2-prior-knowledge')).toBe(`${MARKED} 2 200`);
});
