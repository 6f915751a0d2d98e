import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { readCatalog } from '../../src/cli/catalog.ts';

const topics = readdirSync('docs').flatMap((name) => (name.endsWith('.md') ? [join('docs', name)] : []));
const pages = ['README.md', 'CONTRIBUTING.md', 'SECURITY.md', ...topics];
const catalog = await readCatalog();
const read = (page) => readFileSync(page, 'utf8');

const BLOCK = /^ *```(\w*)\n(.*?)^ *```/gms;
const SPAN = /`([^`]+)`/g;
const proseOf = (text) => text.replace(BLOCK, '');

const linksOf = (text) =>
  [
    ...proseOf(text)
      .replace(SPAN, '')
      .matchAll(/\]\(([^)\s]+)\)/g),
  ]
    .map(([, target]) => target)
    .filter((target) => !/^[a-z]+:/.test(target));

/** As GitHub names them: a heading that is repeated gets a number. */
function anchorsOf(page) {
  const anchors = new Set();
  for (const [, heading] of proseOf(read(page)).matchAll(/^#+ (.+)/gm)) {
    const name = heading
      .toLowerCase()
      .replace(/\]\(.*?\)|[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-');
    let anchor = name;
    for (let count = 1; anchors.has(anchor); count++) anchor = `${name}-${count}`;
    anchors.add(anchor);
  }
  return anchors;
}

function resolves(page, link) {
  const [path, anchor] = link.split('#');
  const file = path ? join(dirname(page), path) : page;
  return existsSync(file) && (anchor === undefined || anchorsOf(file).has(anchor));
}

/** The words after each `winnow` that starts a command, in shell blocks and in inline code. */
function commandsOf(text) {
  const blocks = [...text.matchAll(BLOCK)].flatMap(([, language, body]) => {
    if (language === 'console') return body.match(/(?<=^\$ ).*/gm) ?? [];
    return language === 'sh' ? body.replaceAll('\\\n', ' ').split('\n') : [];
  });
  const spans = [...proseOf(text).matchAll(SPAN)].map(([, span]) => span);
  return [...blocks, ...spans]
    .flatMap((line) =>
      line
        .replace(/'[^']*'|"[^"]*"/g, 'QUOTED')
        .replace(/\s#.*/, '')
        .split(/\s(?:\||&&)\s|;\s/),
    )
    .flatMap((command) => /^\s*(?:sudo |\w+=\S+ )*(?:\S*\/bin\/)?winnow\s+(.+)/s.exec(command)?.[1] ?? [])
    .map((rest) => rest.trim().split(/\s+/));
}

/** The first word that is no command or flag in its place. */
function unknownWord(words) {
  let command = catalog;
  let flags = command.flags;
  for (let at = 0; at < words.length && words[at] !== '>'; at++) {
    const word = words[at].replace(/^\[|\]$/g, '');
    const below = (name) => command.commands.find((each) => each.name === name);
    if (/^--?\w/.test(word)) {
      const known = [...flags, ...(below(command.defaultCommand)?.flags ?? [])];
      const flag = known.find(({ names }) => names.includes(word.split('=')[0]));
      if (!flag) return word;
      if (flag.value && !word.includes('=')) at++;
    } else if (below(word)) {
      command = below(word);
      flags = command.flags;
    } else if (command.commands.length > 0 && /^[a-z]/.test(word) && words[at] === word) return word;
  }
}

test('every relative link and anchor resolves', () => {
  const links = pages.flatMap((page) => linksOf(read(page)).map((link) => [page, link]));
  expect(links.length).toBeGreaterThan(pages.length);
  expect(links.filter(([page, link]) => !resolves(page, link))).toEqual([]);
});

test('the README links to every page', () => {
  const linked = linksOf(read('README.md'));
  expect(topics.filter((page) => !linked.some((link) => join(link) === page))).toEqual([]);
});

test('every command in the manual exists, with its flags', () => {
  const commands = pages.flatMap((page) => commandsOf(read(page)).map((words) => ({ page, words })));
  expect(commands.length).toBeGreaterThan(pages.length);
  const wrong = commands.filter(({ words }) => unknownWord(words));
  expect(wrong.map(({ page, words }) => `${page}: ${unknownWord(words)} in winnow ${words.join(' ')}`)).toEqual([]);
});

test('a wrong link, command or flag is noticed', () => {
  const links = linksOf('[a](docs/none.md) [b](docs/keys.md#none) [c](#none) [d](docs/keys.md#terms)');
  expect(links.map((link) => resolves('README.md', link))).toEqual([false, false, false, true]);
  const text = "```sh\nsudo winnow srve\nwinnow link decode 'a' | winnow key mend\n```\n`winnow serve --host a --tun`";
  expect(commandsOf(text).map(unknownWord)).toEqual(['srve', undefined, 'mend', '--tun']);
});
