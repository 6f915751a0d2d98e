// Keeps a running engine in step with its config, one reload at a time.
import { ConfigError } from '../base/errors.ts';
import type { LogLevel } from '../base/log.ts';
import type { OpenLog } from '../base/logger.ts';
import { type LoadedConfig, loadConfig } from '../config/load.ts';
import { linesOf } from '../config/read/problems.ts';
import type { Config, LogOptions } from '../config/schema.ts';
import type { Source } from '../config/source.ts';
import { Watcher } from '../config/watch.ts';
import type { Engine } from '../engine/engine.ts';

type Reloadable = Pick<Engine, 'files' | 'reload'>;

interface ReloaderOptions {
  /** Overrides the config's. */
  readonly level?: LogLevel;
  readonly watches?: boolean;
  /** The config adds to inbounds that run anyway, so it needs none of its own. */
  readonly isAddition?: boolean;
}

export class Reloader {
  private readonly source: Source;
  private readonly log: OpenLog;
  private readonly level: LogLevel | undefined;
  protected readonly watcher: Watcher;
  private readonly watches: boolean;
  private readonly isAddition: boolean;
  private logOptions: LogOptions = {};
  private running: { readonly engine: Reloadable; reloaded(): void } | undefined;
  private pending: string | undefined;
  private busy = false;

  constructor(source: Source, log: OpenLog, { level, watches = true, isAddition = false }: ReloaderOptions = {}) {
    this.source = source;
    this.log = log;
    this.level = level;
    this.watches = watches;
    this.isAddition = isAddition;
    this.watcher = new Watcher(source.path);
  }

  /** Reads the config as it is now, and hands it to `use` with the log set up as it says. */
  async apply(use: (config: Config) => Promise<void>): Promise<void> {
    const loaded = await loadConfig(this.source);
    this.watchFilesOf(loaded);
    await loaded.locating(async (config) => {
      if (
        Object.keys({ ...config.inbounds, ...config.sites }).length === 0 &&
        !config.manager &&
        !loaded.mayBeIdle &&
        !this.isAddition
      ) {
        await (await import('../engine/check.ts')).checkConfig(config, this.log);
        throw new ConfigError([], 'there is nothing to run: add an inbound');
      }
      const before = this.logOptions;
      this.configureLog(config.log ?? {});
      if (loaded.readAs) this.log.info("reading another tool's config", { dialect: loaded.readAs });
      for (const warning of loaded.warnings) this.log.warn('mind the config', { note: warning });
      await use(config).catch((error) => {
        this.configureLog(before);
        throw error;
      });
    });
  }

  start(engine: Reloadable, reloaded: () => void): void {
    this.running = { engine, reloaded };
    this.watcher.keepOnly(engine.files());
    if (this.watches) this.watcher.start((path) => this.busy || this.request(path));
    if (this.pending !== undefined) this.request(this.pending);
  }

  /** A request that comes during a reload, or before the start, waits for its turn. */
  request(cause: string): void {
    this.pending = cause;
    if (this.running && !this.busy) void this.work();
  }

  close(): void {
    this.running = undefined;
    this.watcher.close();
  }

  /** A config that fails for a missing certificate is mended when that file appears. */
  private watchFilesOf({ config, paths }: LoadedConfig): void {
    this.watcher.keepOnly([
      ...(this.running?.engine.files() ?? []),
      ...paths.filter((path) => path !== config.log?.file),
    ]);
  }

  private configureLog(options: LogOptions): void {
    this.log.configure({ ...options, level: this.level ?? options.level });
    this.logOptions = options;
  }

  private async work(): Promise<void> {
    this.busy = true;
    while (this.running && this.pending !== undefined) {
      const { engine, reloaded } = this.running;
      const cause = this.pending;
      this.pending = undefined;
      this.watcher.catchUp();
      try {
        await this.apply(async (config) => this.running && engine.reload(config));
        if (!this.running) break;
        this.watcher.keepOnly(engine.files());
        reloaded();
        this.log.info('reloaded', { cause });
      } catch (error) {
        for (const problem of linesOf(error)) this.log.error('cannot reload, so nothing has changed', { problem });
      }
    }
    this.busy = false;
  }
}

/** For a config that came from flags: only the files that it names can change. */
export class FilesReloader extends Reloader {
  private readonly config: Config;

  constructor(config: Config, files: readonly string[], log: OpenLog) {
    super({ name: 'the command line', read: async () => [] }, log);
    this.config = config;
    this.watcher.add(files);
  }

  override apply(use: (config: Config) => Promise<void>): Promise<void> {
    return use(this.config);
  }
}
