// The panel and the invited person's page in Chromium, against a real `serve`.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readBackup } from '../../../src/operator/moving/backup.ts';
import { adminClient } from '../../helpers/admin.ts';
import { scanElement, useBrowser } from '../../helpers/browser.ts';
import { serve, stop } from '../../helpers/cli.ts';
import { start } from '../../helpers/engine.ts';
import { seededBytes, tcpClient, tcpEcho } from '../../helpers/net.ts';
import { PROXY, socks5Connect } from '../../helpers/socks.ts';
import { endpoint } from '../../invites/endpoint.ts';
import { PHONE } from '../../peers/chromium.ts';

const HOSTILE = '<script>alert(1)</script><img src=x onerror=alert(2)>';
const SLOW = { timeout: 240_000 };

const open = useBrowser();
const poll = (read) => expect.poll(read, { timeout: 20_000 });
const button = (within, name) => within.getByRole('button', { name, exact: true });
const go = (page, name) => page.getByRole('link', { name, exact: true }).click();
const sees = (within, text) => within.getByText(text).first().waitFor();
const rowOf = (page, name) => page.getByRole('row').filter({ hasText: name });
const overflowOf = (page) => page.evaluate(() => document.documentElement.scrollWidth - document.body.offsetWidth);

async function fill(within, values) {
  for (const [label, value] of Object.entries(values)) await within.getByLabel(label, { exact: true }).fill(value);
}

async function confirm(within, name) {
  await button(within, name).click();
  const question = within.getByRole('dialog', { name: /\?$/ });
  await button(question, name).click();
  await question.waitFor({ state: 'detached' });
}

async function downloaded(page, name) {
  const [download] = await Promise.all([page.waitForEvent('download'), button(page, name).click()]);
  return readFileSync(await download.path());
}

/** Echoes a megabyte through `link`, and leaves the connection open. */
async function relay(link) {
  const client = await start({ inbounds: { proxy: PROXY }, outbounds: { server: link }, default: 'server' });
  const peer = await socks5Connect(client.address('proxy'), await tcpEcho());
  const bytes = seededBytes('panel', 1_000_000);
  peer.write(bytes);
  expect((await peer.read(bytes.length)).equals(bytes)).toBe(true);
  return peer;
}

test('a key is added by keyboard, relays, shows its usage, is changed and is revoked', SLOW, async () => {
  const server = await serve(['--allow-private', '--host', '127.0.0.1']);
  const api = adminClient(server);
  const stored = async () => (await api.get('/api/keys/1')).body;
  const { page, expectClean } = await open(server.panelUrl);
  const dialog = page.getByRole('dialog', { name: HOSTILE });
  const row = rowOf(page, HOSTILE);

  await button(page, 'Add key').press('Enter');
  await page.getByRole('dialog', { name: 'Add a key' }).waitFor();
  await page.keyboard.insertText(HOSTILE);
  await page.keyboard.press('Enter');
  const link = await dialog.getByLabel('Link').inputValue();
  expect(await scanElement(dialog.getByRole('img', { name: 'QR code' }))).toBe(link);
  await page.keyboard.press('Escape');
  await sees(row, /^0 B$/);
  expect(await page.evaluate(() => document.activeElement.textContent)).toBe('Add key');

  await relay(link);
  await sees(row, /^2 MB$/);
  await sees(page.getByRole('region', { name: 'Usage by day' }), 'Down 1 MB');
  await poll(() => page.locator('dl > div', { hasText: 'Connections' }).locator('b').textContent()).toBe('1');

  await button(row, `Manage ${HOSTILE}`).click();
  await dialog.getByText('Connection', { exact: true }).click();
  await fill(dialog, { 'Data limit (GB)': '1.5', Speed: 'fast', 'Addresses at a time': '2' });
  await fill(dialog, { 'Key expires': '2099-01-02T03:04', Prefix: 'POST%20' });
  await dialog.getByLabel('Counted').selectOption('monthly');
  await fill(dialog, { 'Starts anew on day': '15' });
  await button(dialog, 'Save').click();
  await sees(dialog.getByRole('alert'), '"fast" is not a rate');
  await fill(dialog, { Speed: '1gbit' });
  await button(dialog, 'Save').click();
  await sees(row, 'of 1.5 GB a month');
  const terms = { speed: '1gbit', addresses: 2, prefix: 'POST ', ownPort: false, name: HOSTILE };
  const expiresAt = await page.evaluate(() => new Date(2099, 0, 2, 3, 4).getTime());
  expect(await stored()).toMatchObject({
    ...terms,
    expiresAt,
    dataLimit: { bytes: 1.5e9, period: 'monthly', day: 15 },
  });

  // Saving takes away what was emptied, and leaves alone what was changed elsewhere meanwhile.
  await button(row, `Manage ${HOSTILE}`).click();
  await fill(dialog, { Speed: '' });
  await api.patch('/api/keys/1', { addresses: 3 });
  await button(dialog, 'Save').click();
  await dialog.waitFor({ state: 'detached' });
  const { speed, addresses, accessUrl } = await stored();
  expect([speed, addresses]).toEqual([undefined, 3]);

  await button(row, `Manage ${HOSTILE}`).click();
  await button(dialog, 'Disable').click();
  await sees(dialog, 'Disabled');
  await poll(() => button(dialog, 'Enable').getAttribute('aria-busy')).toBe('false');
  await button(dialog, 'Enable').click();
  await sees(dialog, 'Active');
  await button(dialog, 'Usage').click();
  await confirm(dialog, 'Reset usage');
  await sees(dialog.locator('.used'), /^0 B$/);
  await confirm(dialog, 'Rotate');
  await poll(() => dialog.getByLabel('Link').inputValue()).not.toBe(accessUrl);

  const peer = await relay(await dialog.getByLabel('Link').inputValue());
  await confirm(dialog, 'Revoke');
  await poll(() => peer.state).not.toBe('open');
  await row.waitFor({ state: 'detached' });
  expect((await api.get('/api/keys/1')).status).toBe(404);
  expectClean();
});

test('an invite is spent by its button, once, and not by opening it', SLOW, async () => {
  const server = await serve(['--allow-private', '--host', '127.0.0.1', '--invites', '127.0.0.1:0']);
  const api = adminClient(server);
  const panel = await open(`${server.panelUrl}#invites`);
  await sees(panel.page, 'No invites yet');
  await button(panel.page, 'New invite').click();
  await fill(panel.page, { Name: HOSTILE, 'Data limit (GB)': '5' });
  await button(panel.page, 'Create invite').click();
  const link = await panel.page.getByLabel('Invite link').inputValue();
  await panel.page.keyboard.press('Escape');

  const { page, requests, expectClean } = await open(link, PHONE);
  await button(page, 'Get my key').waitFor();
  expect((await api.get('/api/invites')).body.invites).toMatchObject([{ state: 'open' }]);
  expect(requests.filter(({ method }) => method !== 'GET')).toEqual([]);

  await button(page, 'Get my key').click();
  const key = await page.getByLabel('Or paste this key').inputValue();
  expect(await scanElement(page.getByRole('img', { name: 'QR code' }))).toBe(key);
  expect(await page.getByRole('link', { name: 'Get the app' }).getAttribute('href')).toContain('org.outline.android');
  expect(await overflowOf(page)).toBe(0);
  expect((await api.get('/api/keys/1')).body).toMatchObject({ name: HOSTILE, accessUrl: key, limit: { bytes: 5e9 } });
  await relay(key);
  await page.reload();
  expect(await page.getByLabel('Or paste this key').inputValue()).toBe(key);

  await button(page, 'Remove the key from this page').click();
  await fill(page, { 'Your code': /code=(\w+)/.exec(link)[1] });
  await button(page, 'Get my key').click();
  await sees(page.getByRole('alert'), 'used already');
  const { code } = (await api.post('/api/issue', { method: '2022-blake3-aes-128-gcm' })).body;
  await fill(page, { 'Your code': `${code.slice(0, 4)} ${code.slice(4)}` });
  await button(page, 'Get my key').click();
  await sees(page, 'Install Shadowsocks');
  expectClean();

  await api.post('/api/issue', { name: 'Spare' });
  await fill(panel.page, { 'Who it is for': 'Chat bot' });
  await button(panel.page, 'Create API key').click();
  expect(await panel.page.getByRole('textbox', { name: 'API key' }).inputValue()).toMatch(/.{20}/);
  await panel.page.keyboard.press('Escape');
  await confirm(rowOf(panel.page, 'Chat bot'), 'Revoke');
  expect((await api.get('/api/api-keys')).body.apiKeys).toEqual([]);
  await confirm(rowOf(panel.page, 'Spare'), 'Withdraw');
  await sees(rowOf(panel.page, 'Spare'), 'Expired');
  await sees(rowOf(panel.page, HOSTILE), 'Redeemed');
  panel.expectClean();
});

test('the invite page gives a dynamic key only where Outline can do all that the key asks', SLOW, async () => {
  const { issue, url } = await endpoint({ isTrusted: true });
  const { page, expectClean } = await open(`${url}/invite`, PHONE);
  for (const [terms, key, app, warnings] of [
    [{}, /^ssconf:/, 'Outline', 0],
    [{ method: '2022-blake3-aes-256-gcm' }, /^ss:/, 'Shadowsocks', 0],
    [{ method: 'xchacha20-ietf-poly1305' }, /^ss:/, 'Shadowsocks', 0],
    [{ shape: 'pad' }, /^ss:.*shape=pad/, 'Outline', 1],
  ]) {
    await fill(page, { 'Your code': (await issue(terms)).code });
    await button(page, 'Get my key').click();
    expect(await page.getByLabel('Or paste this key').inputValue()).toMatch(key);
    await sees(page, `Install ${app}`);
    expect(await page.getByText('asks for its traffic to be disguised').count()).toBe(warnings);
    await button(page, 'Remove the key from this page').click();
  }
  expectClean();
});

test('on a phone: search, pages, export, blocks, probes, settings, backup, and a server that stops', SLOW, async () => {
  const server = await serve(['--host', '127.0.0.1']);
  const api = adminClient(server);
  const names = [HOSTILE, '=1+1', ...Array.from({ length: 24 }, (_, index) => `Tablet ${index}`)];
  await Promise.all(names.map((name) => api.post('/api/keys', { name })));
  const { page, expectClean } = await open(`${server.panelUrl}#keys`, { ...PHONE, colorScheme: 'dark' });

  await button(page, 'Next').click();
  await sees(page, '26–27 of 27');
  await poll(() => page.getByRole('rowheader').count()).toBe(2);
  await fill(page, { 'Search keys': '<script' });
  await poll(() => page.locator('bdi').allTextContents()).toEqual([HOSTILE]);
  expect(await overflowOf(page)).toBe(0);
  await fill(page, { 'Search keys': 'nothing & more' });
  await sees(page, 'No key matches');
  expect((await downloaded(page, 'Export CSV')).toString()).toContain(`"'=1+1"`);

  (await tcpClient(server.address)).socket.end(seededBytes('probe', 221));
  await go(page, 'Protection');
  await fill(page, { 'Domains, with their subdomains': 'one.test, two.test' });
  await page.keyboard.press('Enter');
  await button(page, 'Unblock one.test').click();
  await poll(async () => (await api.get('/api/blocks')).body).toMatchObject({ ports: ['25'], domains: ['two.test'] });
  await sees(rowOf(page, 'No valid key'), '221 B');
  expect(await overflowOf(page)).toBe(0);

  await go(page, 'Settings');
  for (const [name, values] of [
    ['Server', { Name: HOSTILE, 'Host in links': 'proxy.test' }],
    ['Default limit', { 'Data limit (GB)': '20' }],
    ['SMS', { URL: 'https://sms.test/secret' }],
  ]) {
    const card = page.getByRole('region', { name });
    if (name === 'SMS') await card.getByLabel('Gateway').selectOption('webhook');
    await fill(card, values);
    await button(card, 'Save').click();
    await sees(card, /^Saved$/);
  }
  const settings = { name: HOSTILE, host: 'proxy.test', dataLimit: { bytes: 20e9, period: 'rolling' } };
  await fill(page, { Passphrase: 'correct horse battery', 'Once more': 'correct horse battery' });
  const backup = await readBackup(await downloaded(page, 'Download backup'), 'correct horse battery');
  expect(backup.settings).toMatchObject({ ...settings, sms: { type: 'webhook', url: 'https://sms.test/secret' } });

  await go(page, 'Overview');
  await page.getByRole('heading', { name: HOSTILE }).waitFor();
  expect(await overflowOf(page)).toBe(0);
  await stop(server, 'SIGKILL');
  await sees(page.getByRole('alert'), 'The server does not answer');
  expectClean();
});
