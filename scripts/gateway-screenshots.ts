// The gateway's part of screenshots.ts.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { renderGateway } from '../src/operator/deploy/gateway/index.ts';
import { exampleGateway, writeSite } from '../test/helpers/gateway.ts';
import { DESKTOP, PHONE } from '../test/peers/chromium.ts';

/** Draws the two pictures of docs/gateway.md, or with `gallery` each language there. `folder` is for the site. */
export async function drawGateway(browser, folder, gallery) {
  const files = await renderGateway(await exampleGateway());
  writeSite(folder, files);

  async function draw(file, options, picture) {
    const page = await browser.newPage(options);
    await page.goto(pathToFileURL(join(folder, file)).href);
    await page.evaluate(`document.querySelector('[data-platform=windows]')?.setAttribute('open', '')`);
    await page.screenshot(picture);
    await page.close();
  }

  if (!gallery) {
    const tall = { ...PHONE, viewport: { width: 375, height: 960 } };
    await draw('index.html', tall, { path: 'docs/gateway-en.png' });
    await draw('fa/shadowsocks.html', { ...tall, colorScheme: 'dark' }, { path: 'docs/gateway-fa.png' });
    return;
  }
  const looks = { desktop: DESKTOP, phone: { ...PHONE, colorScheme: 'dark' } };
  for (const file of Object.keys(files).filter((path) => /(index|shadowsocks)\.html$/.test(path))) {
    for (const [look, options] of Object.entries(looks)) {
      const path = join(gallery, `gateway-${look}-${file.replace('/', '-').replace('html', 'png')}`);
      await draw(file, options, { path, fullPage: true });
    }
  }
}
