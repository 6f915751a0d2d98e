import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { gatewayInbound, renderGateway } from '../../../src/operator/deploy/gateway/index.ts';
import { scanElement, useBrowser } from '../../helpers/browser.ts';
import { start } from '../../helpers/engine.ts';
import { exampleGateway, writeSite } from '../../helpers/gateway.ts';
import { tempFolder } from '../../helpers/net.ts';
import { certificate } from '../../helpers/tls.ts';
import { PHONE } from '../../peers/chromium.ts';

const open = useBrowser();
const directionOf = (locator) => locator.evaluate((element) => getComputedStyle(element).direction);

test('a phone logs in, reads Persian, saves the offline file and uses it without network or scripts', async () => {
  const gateway = await exampleGateway();
  const [link] = gateway.roles.find(({ name }) => name === 'ssh').links;
  const root = writeSite(tempFolder(), await renderGateway(gateway));
  const { cert, key } = certificate();
  const site = gatewayInbound({ listen: '127.0.0.1:0', root, password: 'sesame', certificate: { cert, key } });
  const url = `https://127.0.0.1:${(await start({ inbounds: { site } })).address('site').port}/`;

  async function walkToPersianSteps(page) {
    await expect
      .poll(() => page.locator('h1:visible').allTextContents(), { timeout: 15_000 })
      .toEqual(['How to connect']);
    await page.getByRole('link', { name: 'Obfuscated SSH' }).click();
    await page.getByRole('heading', { name: 'Your link' }).waitFor();
    await page.getByRole('link', { name: 'فارسی' }).click();
    await page.locator('.note:visible', { hasText: 'ترجمهٔ ماشینی' }).waitFor();
    await page.locator('[data-platform=linux] summary:visible').click();
    expect(await directionOf(page.locator('h1:visible'))).toBe('rtl');
    expect(await page.locator('.link:visible').textContent()).toBe(link);
    const blocks = await page.locator('.block:visible').all();
    expect(await Promise.all(blocks.map(directionOf))).toEqual(['ltr', 'ltr', 'ltr']);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(PHONE.viewport.width);
  }

  const httpCredentials = { username: '', password: 'sesame' };
  const online = await open(url, { ...PHONE, colorScheme: 'dark', httpCredentials });
  const [download] = await Promise.all([
    online.page.waitForEvent('download'),
    online.page.getByRole('link', { name: 'Save the file' }).click(),
  ]);
  const saved = join(tempFolder(), download.suggestedFilename());
  await download.saveAs(saved);
  await walkToPersianSteps(online.page);
  expect(await scanElement(online.page.locator('.qr'))).toBe(link);
  online.expectClean();

  const offline = await open(pathToFileURL(saved).href, { ...PHONE, offline: true, javaScriptEnabled: false });
  await walkToPersianSteps(offline.page);
  expect(offline.requests.map((request) => request.url)).toEqual([pathToFileURL(saved).href]);
}, 180_000);
