// Notices changed files by polling what their paths lead to. Unlike the system's notifications, that sees alike a file
// written in place, one renamed over, a link swapped anywhere in the path, and one on a network or container mount.

import { codeOf } from '../base/errors.ts';
import { FOLDER_STAMP, stampOf } from '../base/files.ts';
import { fragmentsIn } from './fragments.ts';

const POLL_MS = 500;
/** A change counts once it has stood still this long, so that a file is not read half saved. */
const SETTLE_MS = 200;

function stampOfAll(path: string, withFragments: boolean): string {
  const stamp = stampOf(path);
  if (stamp !== FOLDER_STAMP || !withFragments) return stamp;
  try {
    return fragmentsIn(path)
      .map((file) => `${file} ${stampOf(file)}`)
      .join('\n');
  } catch (error) {
    return codeOf(error) ?? 'unreadable';
  }
}

export class Watcher {
  private readonly config: string | undefined;
  private stamps = new Map<string, string>();
  private timer: NodeJS.Timeout | undefined;

  /** `config` is always watched, and with its fragments if it is a folder. */
  constructor(config: string | undefined) {
    this.config = config;
    this.add(config === undefined ? [] : [config]);
  }

  /** Call it before the files are read, so that no change falls between the reading and the watching. */
  add(paths: Iterable<string>): void {
    for (const path of paths) if (!this.stamps.has(path)) this.stamps.set(path, stampOfAll(path, path === this.config));
  }

  keepOnly(paths: Iterable<string>): void {
    const kept = new Set(paths);
    this.add(kept);
    for (const path of this.stamps.keys()) if (!kept.has(path) && path !== this.config) this.stamps.delete(path);
  }

  /** Takes the files as they are now for unchanged. */
  catchUp(): void {
    this.stamps = new Map([...this.stamps.keys()].map((path) => [path, stampOfAll(path, path === this.config)]));
  }

  /** `changed` is called again and again until `catchUp`. */
  start(changed: (path: string) => void): void {
    const poll = (before: ReadonlyMap<string, string>): void => {
      const changes = new Map<string, string>();
      for (const [path, old] of this.stamps) {
        const stamp = stampOfAll(path, path === this.config);
        if (stamp !== old) changes.set(path, stamp);
      }
      const [first] = changes.keys();
      const isSettled = [...changes].every(([path, stamp]) => before.get(path) === stamp);
      this.timer = setTimeout(poll, isSettled ? POLL_MS : SETTLE_MS, changes).unref();
      if (first !== undefined && isSettled) changed(first);
    };
    poll(new Map());
  }

  close(): void {
    clearTimeout(this.timer);
  }
}
