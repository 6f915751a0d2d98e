// Our resolv.conf is its own journal: a comment in it holds what it replaced. So the record and the change are one
// write, both survive a loss of power, and a file that another program has since replaced is never "restored".
import * as fs from 'node:fs';
import { codeOf } from '../../base/errors.ts';

export const RESOLV_CONF = '/etc/resolv.conf';
const HEADING = '# Written by winnow, which puts the old one back when it stops. After a crash: winnow disconnect\n';
const RECORD = '# before: ';
/** Some C libraries read lines into a small buffer. */
const RECORD_LINE = /.{1,100}/g;
const READABLE = 0o644;

/** `text` has a character for each byte. With neither, there was no file. */
interface Before {
  readonly text?: string;
  readonly link?: string;
}

export function readIfThere(path: string): string | undefined {
  try {
    return fs.readFileSync(path, 'latin1');
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}

function recordIn(text: string | undefined): Before | undefined {
  if (!text?.startsWith(HEADING)) return undefined;
  const lines = text.split('\n').filter((line) => line.startsWith(RECORD));
  try {
    return JSON.parse(Buffer.from(lines.map((line) => line.slice(RECORD.length)).join(''), 'base64').toString());
  } catch {
    throw new Error(`the record of the old settings in ${RESOLV_CONF} is damaged: write that file anew`);
  }
}

/** In a container or under `ip netns exec`. The folder may then be the host's, so nothing in it may be renamed. */
function isMounted(path: string): boolean {
  if (!fs.existsSync(path)) return false;
  const real = fs.realpathSync(path);
  return (readIfThere('/proc/self/mountinfo') ?? '').split('\n').some((line) => line.split(' ')[4] === real);
}

/** Pads with empty lines, so that the file is valid between the write and the cut. */
function overwrite(path: string, text: string): void {
  fs.writeFileSync(path, text.padEnd(fs.statSync(path).size, '\n'), { encoding: 'latin1', flag: 'r+', flush: true });
  fs.truncateSync(path, text.length);
}

function put(path: string, { text, link }: Before): void {
  if (text !== undefined && isMounted(path)) {
    overwrite(path, text);
    return;
  }
  const draft = `${path}.winnow`;
  const old = fs.lstatSync(path, { throwIfNoEntry: false });
  fs.rmSync(draft, { force: true });
  try {
    if (link !== undefined) fs.symlinkSync(link, draft);
    else if (text !== undefined) {
      fs.writeFileSync(draft, text, { encoding: 'latin1', flag: 'wx', flush: true });
      fs.chmodSync(draft, old?.isFile() ? old.mode : READABLE);
      if (old?.isFile()) fs.chownSync(draft, old.uid, old.gid);
    } else fs.renameSync(path, draft);
    if (link !== undefined || text !== undefined) fs.renameSync(draft, path);
  } finally {
    fs.rmSync(draft, { force: true });
  }
}

/** Does nothing if the file is ours already. A link is replaced, since its target is another program's. */
export function setResolvConf(servers: readonly string[], path = RESOLV_CONF): void {
  const text = readIfThere(path);
  if (recordIn(text)) return;
  const isLink = fs.lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink() && !isMounted(path);
  const before: Before = isLink ? { link: fs.readlinkSync(path) } : { text };
  const record = Buffer.from(JSON.stringify(before)).toString('base64').match(RECORD_LINE) ?? [];
  const lines = [...servers.map((server) => `nameserver ${server}`), ...record.map((part) => RECORD + part)];
  put(path, { text: `${HEADING}${lines.join('\n')}\n` });
}

/** Returns whether the file was ours. */
export function restoreResolvConf(path = RESOLV_CONF): boolean {
  const before = recordIn(readIfThere(path));
  if (before) put(path, before);
  return before !== undefined;
}

/** What the file would say without us. */
export function underlyingResolvConf(path = RESOLV_CONF): string {
  const text = readIfThere(path);
  const before = recordIn(text) ?? { text };
  if (before.link === undefined) return before.text ?? '';
  return readIfThere(before.link.startsWith('/') ? before.link : path.replace(/[^/]*$/, '') + before.link) ?? '';
}

export function nameServersIn(text: string): string[] {
  return [...text.matchAll(/^nameserver[ \t]+([^\s#;]+)/gm)].map(([, server]) => server as string);
}
