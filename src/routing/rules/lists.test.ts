import { readdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { later } from '../../../test/helpers/fake-sockets.ts';
import { eventually, listening, tempFolder } from '../../../test/helpers/net.ts';
import { contextWith, fileWith } from '../../../test/helpers/rules.ts';
import { createDirect } from '../../net/direct.ts';
import { NO_NAMES } from '../../net/resolver.ts';
import { anyHolds, createList } from './lists.ts';
import { createRuleSet } from './rule-set.ts';

const fromFile = (content) => createList('l', { file: fileWith(content) }, contextWith());
const held = (list, hosts) => hosts.filter((host) => anyHolds([list], host));

describe('files', () => {
  const TEXT = '# Café\n\n  A.test.  # why\n10.0.0.0/8 ; SBL1\n2001:db8::1#one\n0.0.0.0\tb.test c.test\n! d.test';

  test.each([
    ['plain', TEXT],
    ['a byte-order mark and CR LF', `\ufeff${TEXT.replaceAll('\n', '\r\n')}\r\n`],
    ['CR', TEXT.replaceAll('\n', '\r')],
    ['UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
    ['a comment in a code page', Buffer.from(TEXT, 'latin1')],
  ])('%s', async (_, content) => {
    const inside = ['a.test', 'www.a.test', '10.1.2.3', '2001:db8::1', 'b.test', 'c.test'];
    expect(held(await fromFile(content), [...inside, 'www.b.test', '0.0.0.0', 'd.test', '11.0.0.0'])).toEqual(inside);
  });

  test.each([
    ...['.a.test', '*.a.test', '+.a.test', 'domain:a.test', '[Adblock Plus 2.0]\n||a.test^'].map((line) => [line, 2]),
    ...['server=/b.test/a.test/192.0.2.53#5353', 'address=/a.test/#', 'local=/a.test/'].map((line) => [line, 2]),
    ['full:a.test', 1],
    ['127.0.0.1 localhost\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n:: a.test', 1],
    ['# none yet', 0],
  ])('%j', async (text, count) => {
    const hosts = ['a.test', 'www.a.test', 'localhost'];
    expect(held(await fromFile(text), hosts)).toEqual(hosts.slice(0, count));
  });

  test.each([
    ...['10.0.0.0/33', '10.0.0', '10.0.0.256', '10.0.0.1-10.0.0.9', '10.0.0.1 10.0.0.9', 'a.test b.test', 'a.test,'],
    ...['https://a.test/', 'a.test:80', 'a..test', 'a.test##.banner', '@@||a.test^', '||a.test^$image', 'regexp:a'],
  ])('the line %s is refused by its number', async (line) => {
    const error = await fromFile(`# list\r\n\r\n${line}\r\nb.test`).catch((error) => error);
    expect([error.path, error.message]).toEqual([['file'], expect.stringContaining(', line 3: ')]);
  });

  test('an empty file is refused', () => expect(fromFile('')).rejects.toThrow('is empty'));

  test('many bad lines make a short message', async () => {
    await expect(fromFile('<p>\n'.repeat(50))).rejects.toThrow('lines 1, 2, 3, 4, 5 and 45 more');
  });
});

test.each([
  [{}, 'either a file or a url'],
  [{ file: 'a', url: 'https://a.test' }, 'either a file or a url'],
  [{ file: 'a', refresh: '1h' }, 'refresh is for a url'],
  [{ url: 'ftp://a.test/secret' }, /^this has to be an https:\/\/ or http:\/\/ URL$/],
])('%j is refused', (options, message) => expect(createList('l', options, contextWith())).rejects.toThrow(message));

describe('URLs', () => {
  /** Serves `site.page`: text, a status, or a promise of either. */
  async function publish(page) {
    const site = { page, requests: 0 };
    const server = createServer(async (_, response) => {
      site.requests++;
      const answer = await site.page;
      if (typeof answer === 'number') response.writeHead(answer).end('b.test');
      else response.end(answer);
    });
    const { port, connections } = await listening(server);
    return Object.assign(site, { connections, url: `http://127.0.0.1:${port}/list?token=secret` });
  }

  async function open({ url }, options = {}, stateFolder?) {
    const context = contextWith({ stateFolder, outbound: vi.fn(() => createDirect(NO_NAMES)) });
    const list = await createList('l', { url, ...options }, context);
    onTestFinished(() => list.close());
    const rules = [
      { domain: ['early.test'], use: 'early' },
      { list: ['l'], port: [443], use: 'listed' },
    ];
    const set = await createRuleSet(rules, { ...context, lists: new Map([['l', list]]) });
    const ask = (host, port = 443) => set.match({ target: { host, port } }, NO_NAMES);
    return { list, ask, lines: context.log.lines, outbound: context.outbound };
  }

  test('a list is fetched through its outbound once started, and refreshed', async () => {
    const site = await publish('a.test\nwhat is this\nc.test');
    const { list, ask, lines, outbound } = await open(site, { refresh: '20ms', via: 'home' });
    expect(outbound).not.toHaveBeenCalled();
    list.start();
    expect([(await ask('a.test')).use, ask('b.test')]).toEqual(['listed', undefined]);
    expect(outbound).toHaveBeenCalledWith('home');
    expect(lines).toContainEqual(expect.objectContaining({ level: 'warn', lines: '2' }));
    site.page = 'b.test';
    await eventually(() => expect([ask('a.test'), ask('b.test')?.use]).toEqual([undefined, 'listed']));
  });

  test.each([
    ['status 404', 404],
    ['empty', '# nothing'],
    ['no list', '<html>\n<body>\nb.test\n</html>'],
    ['longer than', 'b.test\n'.repeat(5_000_000)],
  ])('the last good copy outlasts an answer that is %s, and a restart', async (cause, page) => {
    const [site, folder] = [await publish('a.test'), tempFolder()];
    const { list, lines } = await open(site, { refresh: '20ms' }, folder);
    list.start();
    await list.arrival;
    site.page = page;
    await eventually(() => expect(lines.find(({ level }) => level === 'warn').cause).toContain(cause));
    list.close();
    for (const each of [list, (await open(site, {}, folder)).list]) {
      expect(held(each, ['a.test', 'b.test'])).toEqual(['a.test']);
    }
    expect(JSON.stringify([lines, readdirSync(join(folder, 'lists'))])).not.toContain('secret');
  });

  test('a saved copy serves until it is due, for its own URL only, and not when damaged', async () => {
    const [site, folder] = [await publish('a.test'), tempFolder()];
    (await open(site, {}, folder)).list.start();
    await eventually(() => expect(readdirSync(join(folder, 'lists'))).toEqual([expect.stringMatching(/\.txt$/)]));
    const { list, outbound } = await open(site, { refresh: '1h' }, folder);
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    list.start();
    vi.advanceTimersByTime(3_500_000);
    expect(outbound).not.toHaveBeenCalled();
    vi.advanceTimersByTime(100_000);
    expect(outbound).toHaveBeenCalledOnce();
    list.close();
    expect((await open({ url: `${site.url}2` }, {}, folder)).list.entries).toBeUndefined();
    writeFileSync(join(folder, 'lists', readdirSync(join(folder, 'lists'))[0]), Buffer.alloc(9));
    expect((await open(site, {}, folder)).list.entries).toBeUndefined();
  });

  test('until a list has arrived, only what depends on it is blocked, and the log says so', async () => {
    const site = await publish(503);
    const { list, ask, lines } = await open(site);
    list.start();
    expect(await ask('b.test')).toMatchObject({ index: 1, use: 'block', doubt: 'the list l has not arrived' });
    expect([ask('early.test').use, ask('b.test', 80), ask('10.0.0.1').use]).toEqual(['early', undefined, 'block']);
    expect(lines.map(({ level }) => level)).toEqual(['error', 'warn']);
    site.page = 'a.test';
    await eventually(() => expect([ask('a.test').use, ask('b.test')]).toEqual(['listed', undefined]));
  });

  test('traffic waits 10 s for a silent server, and the fetch 2 minutes', async () => {
    const { list, ask, lines } = await open(await publish(later()));
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    list.start();
    const decided = vi.fn();
    ask('a.test').then(decided);
    await vi.advanceTimersByTimeAsync(9999);
    expect(decided).not.toHaveBeenCalled();
    await vi.advanceTimersByTimeAsync(1);
    expect(decided).toHaveBeenCalledWith(expect.objectContaining({ use: 'block' }));
    await vi.advanceTimersByTimeAsync(110_500);
    expect(lines.at(-1)).toMatchObject({ level: 'error', cause: 'no answer within 120000 ms' });
    list.close();
    expect(vi.getTimerCount()).toBe(0);
  });
});
