// Chromium on a port that five inbounds share.
import { expect, test } from 'vitest';
import { useBrowser } from '../../helpers/browser.ts';
import { tcpEcho } from '../../helpers/net.ts';
import { echoThrough, LARGE, MISSING, siteFolder, startDisguised, WAYS } from '../../helpers/site.ts';

const open = useBrowser();

test.each([
  ['h2', WAYS],
  ['http/1.1', { ws: WAYS.ws, raw: WAYS.raw, bare: [] }],
])('over %s it sees only the site, while clients are served', async (protocol, ways) => {
  const port = await startDisguised({ folder: siteFolder() }, ways);
  const { page, expectClean } = await open(`https://${port.listen}/`);
  const seen = await page.evaluate(async () => ({
    title: document.title,
    colour: getComputedStyle(document.querySelector('h1')).color,
    protocol: performance.getEntriesByType('navigation')[0].nextHopProtocol,
    large: (await (await fetch('/large.bin')).arrayBuffer()).byteLength,
  }));
  expect(seen).toEqual({ title: 'Bread', colour: 'rgb(1, 2, 3)', protocol, large: LARGE.length });

  const ask = (path, how) =>
    page.evaluate(
      async ([url, init]) => {
        const response = await fetch(url, init);
        const headers = [...response.headers].filter(([name]) => name !== 'date');
        return { status: response.status, headers, text: await response.text() };
      },
      [path, how],
    );
  for (const how of [{}, { method: 'POST', body: 'a form that is long enough to be taken for a header'.repeat(3) }]) {
    const missing = await ask('/nothing', how);
    expect(missing).toMatchObject({ status: 404, text: MISSING });
    for (const path of ['/feed', '/live', '/sync']) expect(await ask(path, how)).toEqual(missing);
  }
  const socketTo = (path) =>
    page.evaluate(
      (url) =>
        new Promise((done) =>
          Object.assign(new WebSocket(url), { onopen: () => done('open'), onerror: () => done('refused') }),
        ),
      `wss://${port.listen}${path}`,
    );
  expect([await socketTo('/nothing'), await socketTo('/feed')]).toEqual(['refused', 'open']);
  await echoThrough(await port.clientOf('ws'), await tcpEcho());
  expectClean();
});
