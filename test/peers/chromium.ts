// Free of vitest: the screenshot script uses it too.
import { chromium } from 'playwright-core';
import { findProgram, requireNamespace } from './process.ts';

/** In the namespace, so that none of the browser's own requests can leave either. */
export function launchChromium() {
  requireNamespace();
  return chromium.launch({ executablePath: findProgram('chromium'), args: ['--disable-gpu'], timeout: 120_000 });
}

export const DESKTOP = { viewport: { width: 1280, height: 900 } };
export const PHONE = {
  viewport: { width: 375, height: 760 },
  isMobile: true,
  hasTouch: true,
  userAgent: 'Mozilla/5.0 (Linux; Android 14) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0 Mobile Safari/537.36',
};
