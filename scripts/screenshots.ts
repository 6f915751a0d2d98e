// Draws docs/panel.png: the real panel and API over a store of made-up keys and traffic. Then the gateway.
// With a folder, it saves every page there instead, at two sizes, in light and dark.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { openCertificate } from '../src/carriers/tls/live-certificate.ts';
import { makeSelfSigned } from '../src/carriers/tls/self-signed.ts';
import { openAdmin } from '../src/operator/api/listener.ts';
import { issueInvite } from '../src/operator/invites/invites.ts';
import { addKey, changeKey } from '../src/operator/keys.ts';
import { dayOf } from '../src/operator/model.ts';
import { openPublic } from '../src/operator/public/listener.ts';
import { openStore } from '../src/operator/store/open.ts';
import { DESKTOP, launchChromium, PHONE } from '../test/peers/chromium.ts';
import { drawGateway } from './gateway-screenshots.ts';

const GB = 1e9;
/** With the gigabytes of a usual day. */
const KEYS = [
  [{ name: 'Work laptop', dataLimit: { bytes: 100 * GB, period: 'rolling' } }, 1.5],
  [{ name: 'Kitchen tablet', speed: '20mbit', dataLimit: { bytes: 25 * GB, period: 'rolling' } }, 0.72],
  [{ name: 'Travel phone', shape: 'adaptive', addresses: 2, dataLimit: { bytes: 50 * GB, period: 'total' } }, 0.4],
  [{ name: 'Living room TV' }, 2.4],
  [{ name: 'Old phone', dataLimit: { bytes: 10 * GB, period: 'rolling' } }, 0.05],
  [{ name: 'Guest room', dataLimit: { bytes: 2 * GB, period: 'total' } }, 0.1],
];
const SAMPLE_MS = 2000;

/** Between 0.2 and 1.8, and the same on every run. */
const wobble = (step) => 1 + 0.5 * Math.sin(step * 0.9) + 0.3 * Math.sin(step * 0.37 + 1);

async function seed(operator) {
  await operator.store.updateSettings(() => ({ name: 'Family server' }));
  const rows = [];
  for (const [index, [terms, daily]] of KEYS.entries()) {
    const { id } = await addKey(operator, terms);
    for (let ago = 0; ago < 30; ago++) {
      const down = Math.round(daily * GB * 0.87 * wobble(ago + index * 2));
      rows.push({ keyId: id, day: dayOf(Date.now()) - ago, down, up: Math.round(down * 0.15) });
    }
  }
  await operator.store.addUsage({ node: 'example', sequence: 1, rows });
  await changeKey(operator, '4', { disabled: true });
}

function madeUpMonitor() {
  const live = { time: Date.now(), up: 0, down: 0, connections: 47, mappings: 6 };
  const recent = [221, 50, 8].map((bytes, ago) => ({
    time: live.time - ago * 4e6,
    port: 443,
    bytes,
    status: 'ERR_CIPHER',
  }));
  return {
    live: async () => live,
    probes: async () => ({ total: 14, byStatus: { ERR_CIPHER: 12, ERR_REPLAY_CLIENT: 2 }, recent }),
    advance(step) {
      live.time += SAMPLE_MS;
      live.down += Math.round(6e6 * wobble(step * 0.8));
      live.up += Math.round(1e6 * wobble(step + 4));
    },
  };
}

async function fillLiveChart(page, monitor) {
  for (let step = 0; step < 32; step++) {
    monitor.advance(step);
    const answered = page.waitForResponse('**/api/live');
    // Coming back to the tab refreshes it at once.
    await page.evaluate(`document.dispatchEvent(new Event('visibilitychange'))`);
    await answered;
    await page.waitForTimeout(60);
  }
}

async function saveEveryPage(page, prefix, invite) {
  async function save(name, fullPage = false) {
    await page.waitForTimeout(400);
    await page.screenshot({ path: `${prefix}-${name}.png`, fullPage });
  }
  await save('overview', true);
  for (const action of ['Share', 'Manage']) {
    await page.getByRole('button', { name: `${action} Kitchen tablet` }).click();
    await save(action.toLowerCase());
    await page.keyboard.press('Escape');
  }
  for (const name of ['Keys', 'Invites', 'Protection', 'Settings']) {
    await page.getByRole('link', { name, exact: true }).click();
    await save(name.toLowerCase(), true);
  }
  await page.goto(invite);
  await save('invited');
  await page.getByRole('button', { name: 'Get my key' }).click();
  await page.getByText('Your key is ready').waitFor();
  await save('redeemed', true);
}

const gallery = process.argv[2];
const folder = mkdtempSync(join(tmpdir(), 'winnow-screenshots-'));
const log = { error: console.error, warn() {}, info() {}, debug() {} };
const listen = { host: '127.0.0.1', port: 0 };
const node = { id: 'example', host: 'proxy.example.com', port: 443 };
const store = await openStore({ folder, log });
const operator = { store, log, node: async () => node, settled: async () => {}, canServe: async () => true };
const monitor = madeUpMonitor();
const fallback = await makeSelfSigned([listen.host]);
const certificate = await openCertificate({ hosts: [listen.host], fallback, folder, log });
const admin = await openAdmin({ listen, certificate: fallback, operator, monitor, folder });
const invites = await openPublic({ listen, certificate, operator });
node.inviteUrl = `https://${listen.host}:${invites.address.port}`;
const browser = await launchChromium();

async function openPanel(options) {
  const page = await browser.newPage({ ignoreHTTPSErrors: true, locale: 'en-GB', ...options });
  page.on('pageerror', console.error);
  await page.goto(admin.panelUrl);
  await page.getByText('Work laptop').waitFor();
  await fillLiveChart(page, monitor);
  return page;
}

try {
  await seed(operator);
  if (gallery) {
    mkdirSync(gallery, { recursive: true });
    for (const [size, options] of Object.entries({ desktop: DESKTOP, phone: PHONE })) {
      for (const colorScheme of ['light', 'dark']) {
        const { link } = await issueInvite(operator, { terms: { name: 'New phone' } });
        const page = await openPanel({ ...options, colorScheme });
        await saveEveryPage(page, join(gallery, `${size}-${colorScheme}`), link);
        await page.close();
      }
    }
  } else {
    const page = await openPanel({ viewport: { width: 1280, height: 1002 }, deviceScaleFactor: 1.5 });
    await page.screenshot({ path: 'docs/panel.png' });
  }
  await drawGateway(browser, join(folder, 'gateway'), gallery);
} finally {
  await Promise.all([browser, admin, invites, certificate].map((part) => part.close()));
  await store.close();
  rmSync(folder, { recursive: true });
}
