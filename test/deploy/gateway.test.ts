import { get } from 'node:https';
import { posix } from 'node:path';
import jsQR from 'jsqr';
import { expect, test } from 'vitest';
import { gatewayInbound, OFFLINE_FILE, renderGateway } from '../../src/operator/deploy/gateway/index.ts';
import { loadLanguages } from '../../src/operator/deploy/gateway/language.ts';
import { PLATFORMS } from '../../src/operator/deploy/role.ts';
import { start } from '../helpers/engine.ts';
import { exampleGateway, writeSite } from '../helpers/gateway.ts';
import { tempFolder } from '../helpers/net.ts';
import { certificate } from '../helpers/tls.ts';

const gateway = await exampleGateway();
const files = await renderGateway(gateway);
const languages = await loadLanguages();
const [english] = languages;
const roleNamed = (name) => gateway.roles.find((role) => role.name === name);

const unescaped = (markup) => markup.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code));
const valuesOf = (page, attribute) => [...page.matchAll(new RegExp(` ${attribute}="([^"]*)"`, 'g'))].map((m) => m[1]);
const stepsOf = (page, platform) =>
  unescaped(new RegExp(`data-platform="${platform}">(.*?)</details>`, 's').exec(page)[1].replace(/<.*?>/g, ''));

function scan(page) {
  const scale = 4;
  const side = Number(valuesOf(page, 'viewBox')[0].split(' ')[2]) * scale;
  const pixels = Buffer.alloc(side * side * 4, 255);
  for (const run of valuesOf(page, 'd')[0].matchAll(/M(\d+) (\d+)\.5h(\d+)/g)) {
    const [x, y, length] = run.slice(1).map((number) => number * scale);
    for (let row = y; row < y + scale; row++) pixels.fill(0, (row * side + x) * 4, (row * side + x + length) * 4);
  }
  return jsQR(new Uint8ClampedArray(pixels), side, side, { inversionAttempts: 'dontInvert' })?.data;
}

test('the four languages are found, the original first', () => {
  expect(english.tag).toBe('en');
  expect(languages.map(({ tag }) => tag)).toEqual(expect.arrayContaining(['fa', 'ru', 'zh']));
});

test.each(languages.slice(1))('$tag has every message with its values, and is marked', ({ tag, messages }) => {
  const slots = (all) => Object.entries(all).map(([id, text]) => [id, text.match(/\{\w+\}/g)?.sort()]);
  expect(slots(messages).sort()).toEqual(slots(english.messages).sort());
  expect(Object.entries(messages).filter(([id, text]) => !text || text === english.messages[id])).toEqual([]);
  for (const name of ['index', ...gateway.roles.map((role) => role.name)]) {
    const page = files[`${tag}/${name}.html`];
    expect(page).toContain(messages.machineMade.split('{')[0]);
    expect(page).not.toMatch(/<bdi><\/bdi>|\{\w+\}/);
  }
});

test.each(gateway.roles)('the page of $name has its link, a code that scans, and each platform', ({ name, links }) => {
  const page = files[`${name}.html`];
  expect(valuesOf(files['index.html'], 'href')).toContain(`${name}.html`);
  expect(unescaped(page)).toContain(`dir="ltr">${links[0]}</code>`);
  expect(scan(page)).toBe(links[0]);
  expect(valuesOf(page, 'data-platform')).toEqual(PLATFORMS);
  expect(stepsOf(page, 'linux')).toContain(`winnow connect '${links[0]}'`);
  expect(stepsOf(page, 'windows')).toContain(`winnow connect "${links[0]}"`);
});

test('a phone is told when no app can use a link, as with a pinned certificate', async () => {
  for (const name of ['ssh', 'shaped', 'websocket']) {
    for (const phone of ['android', 'ios'])
      expect(stepsOf(files[`${name}.html`], phone)).toContain('We know of no app');
  }
  const trusted = await renderGateway(await exampleGateway({ certificate: { cert: 'cert.pem', key: 'key.pem' } }));
  expect(stepsOf(trusted['websocket.html'], 'android')).toContain('Also install its plugin, v2ray-plugin.');
  expect(stepsOf(trusted['websocket.html'], 'ios')).toContain('Install Shadowrocket. It is a paid app.');
});

test('every link within the site and the offline file leads somewhere', () => {
  const { [OFFLINE_FILE]: offline, ...pages } = files;
  const download = `downloads/${gateway.downloads[0].path}?download`;
  const inner = (page) => valuesOf(page, 'href').filter((href) => !/^\w+:/.test(href));
  const targets = Object.entries(pages).flatMap(([path, page]) => inner(page).map((to) => posix.join(path, '..', to)));
  expect(new Set(targets)).toEqual(new Set([...Object.keys(pages), `${OFFLINE_FILE}?download`, download]));
  expect(new Set(inner(offline))).toEqual(new Set(valuesOf(offline, 'id').map((id) => `#${id}`)));
  expect(valuesOf(offline, 'href')).toContain(`https://proxy.example.com:8443/${download}`);
});

test('without a role its pages and its link are gone, and only the indexes change', async () => {
  const fewer = await renderGateway({ ...gateway, roles: gateway.roles.filter(({ name }) => name !== 'brook') });
  const changed = Object.keys(files).filter((path) => fewer[path] !== files[path]);
  expect(new Set(changed.map((path) => posix.basename(path)))).toEqual(
    new Set(['index.html', 'brook.html', OFFLINE_FILE]),
  );
  expect(JSON.stringify(fewer)).not.toContain('brook');
});

test("a role's page offers the mirror's copy on the platforms that it is for", async () => {
  const copy = {
    name: 'Brook APK',
    file: 'b.apk',
    path: 'x/b.apk',
    sha256: 'f'.repeat(64),
    size: 1,
    platforms: ['android'],
  };
  const roles = [{ ...roleNamed('brook'), downloads: [copy] }];
  const site = await renderGateway({ ...gateway, roles, downloads: [...gateway.downloads, copy] });
  expect(PLATFORMS.filter((platform) => stepsOf(site['brook.html'], platform).includes(copy.name))).toEqual([
    'android',
  ]);
});

test("the operator's text stays text, in a page and in a command", async () => {
  const text = `"'><img src=x>`;
  const roles = [{ ...roleNamed('brook'), title: text, links: [`brook://${text}`, 'x'.repeat(3000)] }];
  const site = await renderGateway({ host: text, roles, downloads: [{ ...gateway.downloads[0], name: text }] });
  expect(JSON.stringify(site)).not.toContain('<img');
  expect(unescaped(site['index.html'])).toContain(`<bdi>${text}</bdi>`);
  expect(stepsOf(site['brook.html'], 'linux')).toContain(`connect 'brook://"'\\''><img src=x>'`);
  expect(site['brook.html']).toContain(english.messages.tooLongForQr);
});

test('the site needs its password, tells nothing before it, and limits guesses by address', async () => {
  const { cert, key, pems } = certificate();
  const password = 'пароль:1';
  const root = writeSite(tempFolder(), files);
  const site = gatewayInbound({ listen: '127.0.0.1:0', root, password, certificate: { cert, key } });
  const { host, port } = (await start({ inbounds: { site } })).address('site');
  const ask = (path, auth, localAddress) =>
    new Promise((resolve, reject) => {
      get({ host, port, path, auth, localAddress, ca: pems.cert, agent: false }, async (response) => {
        const body = String(Buffer.concat(await response.toArray()));
        resolve({ status: response.statusCode, headers: response.headers, body });
      }).on('error', reject);
    });

  const refusal = await ask('/');
  expect(refusal).toMatchObject({ status: 401, headers: { 'www-authenticate': expect.stringMatching(/^Basic /) } });
  expect(JSON.stringify(refusal)).not.toMatch(/winnow|proxy|gateway/i);
  for (const path of ['/missing', '/fa', `/${OFFLINE_FILE}`]) expect(await ask(path)).toEqual(refusal);

  for (let guess = 0; guess < 9; guess++) expect(await ask('/', `:${password}${guess}`)).toEqual(refusal);
  const page = { status: 200, headers: { 'cache-control': 'no-store' }, body: files['index.html'] };
  for (const name of ['', 'anyone']) expect(await ask('/', `${name}:${password}`)).toMatchObject(page);
  expect(await ask('/', ':')).toEqual(refusal);
  expect(await ask('/', `:${password}`)).toMatchObject({ status: 429, headers: { 'retry-after': expect.any(String) } });
  expect(await ask('/', `:${password}`, '127.0.0.2')).toMatchObject(page);
});
