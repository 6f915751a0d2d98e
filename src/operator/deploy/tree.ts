// The files of a deployment, and the manifest that tells ours from everybody else's.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join, normalize, relative, resolve } from 'node:path';
import { z } from 'zod';
import { codeOf, UsageError } from '../../base/errors.ts';
import { replacePrivately, whyUnreadable } from '../../base/files.ts';
import { decodeText } from '../../base/text.ts';
import { type Files, modeOf, RECORD } from './layout.ts';

const MANIFEST = `${RECORD}/manifest.json`;

const ownPath = z.string().refine((path) => /^\/(etc|srv|var)(\/|$)/.test(path) && normalize(path) === path);

const manifestSchema = z.strictObject({
  /** The SHA-256 of what we wrote. While a file is being replaced, both of its contents are ours. */
  files: z.record(ownPath, z.array(z.string())),
  /** Those that we made. */
  folders: z.array(ownPath),
  /** False from the first write until the services have taken it all up. */
  isComplete: z.boolean(),
});

export interface Change {
  /** `leave` is for what stands in the way, and is not ours or no longer as we wrote it. */
  readonly action: 'create' | 'update' | 'delete' | 'leave';
  readonly path: string;
}

const hashOf = (content: string | Buffer): string => createHash('sha256').update(content).digest('hex');

export class Tree {
  readonly root: string;
  #manifest: z.infer<typeof manifestSchema>;
  readonly isNew: boolean;

  constructor(root: string) {
    this.root = resolve(root);
    const manifest = this.readJson(MANIFEST, manifestSchema);
    this.isNew = !manifest;
    this.#manifest = manifest ?? { files: {}, folders: [], isComplete: true };
  }

  get isComplete(): boolean {
    return this.#manifest.isComplete;
  }

  /** The real place of `path`. A link in a copied system must not lead a write out to this one. */
  at(path: string): string {
    const place = join(this.root, path);
    let above = dirname(place);
    while (above.length > this.root.length && !fs.existsSync(above)) above = dirname(above);
    if (fs.existsSync(above) && relative(fs.realpathSync(this.root), fs.realpathSync(above)).startsWith('..')) {
      throw new UsageError(`${above} leads out of ${this.root}`);
    }
    return place;
  }

  has(path: string): boolean {
    return fs.existsSync(this.at(path));
  }

  readJson<T>(path: string, schema: z.ZodType<T>): T | undefined {
    const place = this.at(path);
    try {
      return schema.parse(JSON.parse(decodeText(fs.readFileSync(place), place)));
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      // The parser's own message would quote secrets.
      const cause = /^E[A-Z]+$/.test(codeOf(error) ?? '') ? whyUnreadable(error) : 'it is damaged';
      throw new UsageError(`cannot read ${place}: ${cause}`);
    }
  }

  /** What it takes to hold `files` and nothing else of ours. */
  changesFor(files: Files): Change[] {
    const paths = [...new Set([...files.keys(), ...Object.keys(this.#manifest.files)])].sort();
    return paths.flatMap((path): Change[] => {
      const content = files.get(path);
      const stats = fs.lstatSync(this.at(path), { throwIfNoEntry: false });
      if (!stats) return content === undefined ? [] : [{ action: 'create', path }];
      const hash = stats.isFile() ? hashOf(fs.readFileSync(this.at(path))) : '';
      if (!this.#manifest.files[path]?.includes(hash)) return [{ action: 'leave', path }];
      if (content === undefined) return [{ action: 'delete', path }];
      return hash === hashOf(content) ? [] : [{ action: 'update', path }];
    });
  }

  /** The manifest goes first, so that a run which is cut short can be repeated or removed. */
  async write(files: Files, changes: readonly Change[]): Promise<void> {
    const hashes = Object.fromEntries([...files].map(([path, content]) => [path, [hashOf(content)]]));
    for (const [path, hash] of Object.entries(hashes)) {
      this.#manifest.files[path] = [...new Set([...(this.#manifest.files[path] ?? []), ...hash])];
    }
    this.#manifest.isComplete = false;
    await this.makeFolders([RECORD, ...[...files.keys()].map(dirname)]);
    for (const { action, path } of changes) {
      const content = files.get(path);
      if (action === 'delete') fs.rmSync(this.at(path));
      else if (action !== 'leave' && content !== undefined) {
        await replacePrivately(this.at(path), content);
        fs.chmodSync(this.at(path), modeOf(path) & 0o666);
      }
    }
    this.#manifest.files = hashes;
    this.#pruneFolders();
    await this.#save();
  }

  async makeFolders(paths: readonly string[]): Promise<void> {
    const make = (path: string): void => {
      if (path === '/' || this.has(path)) return;
      make(dirname(path));
      fs.mkdirSync(this.at(path));
      fs.chmodSync(this.at(path), modeOf(path));
      if (!this.#manifest.folders.includes(path)) this.#manifest.folders.push(path);
    };
    fs.mkdirSync(this.root, { recursive: true });
    paths.forEach(make);
    await this.#save();
  }

  async complete(): Promise<void> {
    this.#manifest.isComplete = true;
    await this.#save();
  }

  /** After the last file has gone. */
  forget(): void {
    fs.rmSync(this.at(MANIFEST));
    this.#pruneFolders();
  }

  #pruneFolders(): void {
    const { folders } = this.#manifest;
    for (const path of folders.toSorted().reverse()) {
      if (this.has(path) && fs.readdirSync(this.at(path)).length === 0) fs.rmdirSync(this.at(path));
    }
    this.#manifest.folders = folders.filter((path) => this.has(path)).sort();
  }

  #save(): Promise<void> {
    return replacePrivately(this.at(MANIFEST), `${JSON.stringify(this.#manifest, null, 2)}\n`);
  }
}
