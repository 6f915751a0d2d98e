// Real Chromium, for test/interop/browser/.
import jsQR from 'jsqr';
import { afterAll, beforeAll, expect, onTestFinished } from 'vitest';
import { DESKTOP, launchChromium } from '../peers/chromium.ts';

const WAIT_MS = 30_000;

/**
 * Call it at the top of a file, whose tests then share one browser. It returns `open(url, contextOptions?)`, which
 * gives `{page, requests, expectClean}` in a profile of its own, closed when the test ends.
 */
export function useBrowser() {
  let browser = null;
  beforeAll(async () => {
    browser = await launchChromium();
  }, 150_000);
  afterAll(() => browser?.close());

  return async function open(url, options = {}) {
    const context = await browser.newContext({ ...DESKTOP, ignoreHTTPSErrors: true, locale: 'en-GB', ...options });
    onTestFinished(() => context.close());
    context.setDefaultTimeout(WAIT_MS);
    const [requests, faults] = [[], []];
    context.on('request', (request) => requests.push({ method: request.method(), url: request.url() }));
    const page = await context.newPage();
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('dialog', (dialog) => faults.push(`${dialog.type()}: ${dialog.message()}`) && dialog.dismiss());
    // What the page's policy blocks never becomes a request.
    await page.exposeFunction('noteFault', (text) => faults.push(text));
    await page.addInitScript(
      `addEventListener('securitypolicyviolation', (event) => noteFault(event.violatedDirective + ' ' + event.blockedURI))`,
    );
    await page.goto(url);
    return {
      page,
      requests,
      /** No script has failed or opened an alert, and nothing has been asked of another origin. */
      expectClean() {
        expect(faults).toEqual([]);
        expect([...new Set(requests.map((request) => new URL(request.url).origin))]).toEqual([new URL(url).origin]);
      },
    };
  };
}

/** What a camera reads from the pixels of an element. */
export async function scanElement(locator) {
  const png = await locator.screenshot();
  const { pixels, width, height } = await locator.evaluate(async (_, base64) => {
    const image = await createImageBitmap(new Blob([Uint8Array.from(atob(base64), (c) => c.charCodeAt(0))]));
    const canvas = new OffscreenCanvas(image.width, image.height).getContext('2d');
    canvas.drawImage(image, 0, 0);
    const { data } = canvas.getImageData(0, 0, image.width, image.height);
    return { pixels: new Uint8Array(data), width: image.width, height: image.height };
  }, png.toString('base64'));
  return jsQR(Uint8ClampedArray.from(pixels), width, height, { inversionAttempts: 'dontInvert' })?.data;
}
