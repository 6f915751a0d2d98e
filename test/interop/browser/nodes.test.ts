// The panel's page of nodes in Chromium. With WINNOW_SCREENSHOTS naming a folder, it saves pictures there.
import { expect, test } from 'vitest';
import { useBrowser } from '../../helpers/browser.ts';
import { startFleet } from '../../helpers/nodes.ts';
import { PHONE } from '../../peers/chromium.ts';

const open = useBrowser();
const button = (within, name) => within.getByRole('button', { name, exact: true });

async function capture(page, name) {
  expect(await page.evaluate(() => document.documentElement.scrollWidth - document.body.offsetWidth)).toBe(0);
  const folder = process.env.WINNOW_SCREENSHOTS;
  if (folder) await page.screenshot({ path: `${folder}/nodes-${name}.png` });
}

test('nodes are drained, undrained and forgotten, and the last one only after a question', {
  timeout: 240_000,
}, async () => {
  const fleet = await startFleet();
  const node = await fleet.join(2);
  const gone = { id: 'gone', seenAt: Date.now() - 9_000_000, revision: 0, host: 'frankfurt-2.proxy.example.com' };
  await fleet.store.reportNode({ ...gone, port: 8388 });
  const { page, expectClean } = await open(node.panelUrl);
  await page.getByRole('link', { name: 'Nodes' }).click();
  const [live, silent] = ['127.0.0.2', gone.host].map((hasText) => page.getByRole('row').filter({ hasText }));
  await live.getByText('0 connections').waitFor();
  await silent.getByText('Seen 2 hours ago').waitFor();
  await button(silent, 'Drain').click();
  await silent.getByText('Drained').waitFor();

  await button(live, 'Drain').click();
  await button(page.getByRole('dialog', { name: 'Drain the last healthy node?' }), 'Drain').click();
  await page.getByRole('alert').getByText('Every healthy node is drained').waitFor();
  await capture(page, 'desktop');
  const phone = (await open(`${node.panelUrl}#nodes`, PHONE)).page;
  await button(phone, 'Forget').waitFor();
  await capture(phone, 'phone');
  await phone.close();

  await button(live, 'Undrain').click();
  await page.getByRole('alert').waitFor({ state: 'detached' });
  await button(silent, 'Forget').click();
  await button(page.getByRole('dialog'), 'Forget').click();
  await page.getByText('1 of 1 ready').waitFor();
  expect([(await fleet.store.nodes()).length, (await fleet.store.settings()).drainedNodes]).toEqual([1, []]);
  expectClean();
});
