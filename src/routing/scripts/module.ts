// One script file: its hooks, what is said when it fails, and its fresh start after it has passed a bound.
import { messageOf, UsageError, unknownName } from '../../base/errors.ts';
import type { Helpers } from './helpers.ts';
import { Breakdown, Machine } from './machine.ts';
import { Sandbox, Thrown } from './sandbox.ts';

const EXPORTS = [
  'defineOutbounds',
  'onQuery',
  'onAddress',
  'wantsRequestBody',
  'onRequest',
  'wantsResponseBody',
  'onResponse',
] as const;

export type Export = (typeof EXPORTS)[number];

/** Its message starts with the file and the line. */
export class ScriptFailure extends UsageError {}

/** A machine takes a moment to make and hooks do not wait: one for a second attempt, and one for the call after it. */
const SPARES = 2;
const spares: Machine[] = [];
let making: Promise<void> | undefined;

function keepSpares(): Promise<void> {
  async function fill(): Promise<void> {
    while (spares.length < SPARES) spares.push(await Machine.create());
  }
  making ??= fill().finally(() => {
    making = undefined;
  });
  return making;
}

function takeSpare(): Machine {
  const machine = spares.pop();
  // A later call finds none, says so, and tries again.
  keepSpares().catch(() => {});
  if (!machine) throw new Error('it is being started afresh');
  return machine;
}

function lineOf(error: unknown): number | undefined {
  const thrown = error instanceof Breakdown ? error.cause : error;
  return thrown instanceof Thrown ? thrown.line : undefined;
}

export class Module {
  readonly usesPrograms: boolean;
  private readonly path: string;
  private readonly source: string;
  private readonly helpers: Helpers;
  private readonly lines: ReadonlyMap<string, number>;
  private sandbox: Sandbox | undefined;

  private constructor(path: string, source: string, helpers: Helpers, sandbox: Sandbox) {
    this.usesPrograms = /\bprogram\b/.test(source);
    this.path = path;
    this.source = source;
    this.helpers = helpers;
    this.sandbox = sandbox;
    this.lines = sandbox.exported;
  }

  static async load(path: string, source: string, helpers: Helpers): Promise<Module> {
    const [machine] = await Promise.all([Machine.create(), keepSpares()]);
    try {
      const sandbox = new Sandbox(machine, source, helpers, true);
      if (sandbox.exported.size === 0) throw new Error(`it exports no hook: the hooks are ${EXPORTS.join(', ')}`);
      for (const [name, line] of sandbox.exported) {
        if (!EXPORTS.includes(name as Export)) throw unknownName('a hook', name, EXPORTS);
        if (line === 0) throw new Error(`${name} has to be a function`);
      }
      return new Module(path, source, helpers, sandbox);
    } catch (error) {
      throw new ScriptFailure(`${[path, lineOf(error) ?? []].flat().join(':')}: ${messageOf(error)}`);
    }
  }

  has(hook: Export): boolean {
    return this.lines.has(hook);
  }

  /** Without a line of its own, a failure gets the hook's. */
  placeOf(hook: Export, line = this.lines.get(hook)): string {
    return `${this.path}:${line}: ${hook}`;
  }

  /** `read` checks the result. */
  call<T>(hook: Export, given: readonly unknown[], read: (result: unknown) => T): T {
    try {
      return read(this.attempt(hook, given, false));
    } catch (error) {
      throw new ScriptFailure(`${this.placeOf(hook, lineOf(error))}: ${messageOf(error)}`);
    }
  }

  private attempt(hook: Export, given: readonly unknown[], isRepeat: boolean): unknown {
    try {
      this.sandbox ??= new Sandbox(takeSpare(), this.source, this.helpers, isRepeat);
      return this.sandbox.call(hook, given, isRepeat);
    } catch (error) {
      if (!(error instanceof Breakdown)) throw error;
      this.sandbox = undefined;
      if (error.isInnocent && !isRepeat) return this.attempt(hook, given, true);
      throw error;
    }
  }
}
