// One instance of QuickJS in WebAssembly, with its bounds. It is never freed by hand: the whole is dropped.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { createContext, Script } from 'node:vm';
import variant from '@jitl/quickjs-wasmfile-release-sync';
import {
  newQuickJSWASMModuleFromVariant,
  newVariant,
  type QuickJSContext,
  type QuickJSSyncVariant,
} from 'quickjs-emscripten-core';
import { messageOf } from '../../base/errors.ts';

const PAGES_A_MIB = 16;
/** What the build asks for. Pages that are never touched cost nothing. */
const FIRST_MIB = 16;
const MAX_MIB = 64;
/** Small enough that QuickJS notices, and names the line, before Node's own stack runs out. */
const MAX_STACK_BYTES = 128 * 1024;
const MAX_CPU_MS = 1000;
/** QuickJS looks at the time once in 10,000 steps, and one step of a built-in function can be long. */
const WATCHDOG_MS = 3000;
const PATIENT_WATCHDOG_MS = 12_000;

/** Node has it, and TypeScript declares it only along with the DOM. */
declare const WebAssembly: {
  Memory: new (pages: { initial: number; maximum: number }) => { grow(pages: number): number };
  compile(bytes: Buffer): Promise<object>;
};

/** QuickJS's own limit misses buffers in this build, so the bound is the memory itself. */
class BoundedMemory extends WebAssembly.Memory {
  isFull = false;

  override grow(pages: number): number {
    this.isFull = true;
    const before = super.grow(pages);
    this.isFull = false;
    return before;
  }
}

const wasmModule = await WebAssembly.compile(
  readFileSync(createRequire(import.meta.url).resolve('@jitl/quickjs-wasmfile-release-sync/wasm')),
);

// Only for its timeout, which can stop WebAssembly. The isolation is QuickJS's.
const watched = createContext({ work: undefined });
const runWork = new Script('work()');

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** A bound was passed, or QuickJS was left halfway. The machine must not be used again. */
export class Breakdown extends Error {
  /** The watchdog fired although the script had not had its share: the process was starved or suspended. */
  isInnocent = false;
}

export class Machine {
  readonly context: QuickJSContext;
  private readonly memory: BoundedMemory;
  private began = { wall: 0, cpu: 0 };
  private wasInterrupted = false;

  private constructor(context: QuickJSContext, memory: BoundedMemory) {
    this.context = context;
    this.memory = memory;
    context.runtime.setMaxStackSize(MAX_STACK_BYTES);
  }

  static async create(): Promise<Machine> {
    const wasmMemory = new BoundedMemory({ initial: FIRST_MIB * PAGES_A_MIB, maximum: MAX_MIB * PAGES_A_MIB });
    // The package's types describe its CommonJS build.
    const bounded = newVariant(variant as unknown as QuickJSSyncVariant, { wasmModule, wasmMemory });
    return new Machine((await newQuickJSWASMModuleFromVariant(bounded)).newContext(), wasmMemory);
  }

  /** Throws a Breakdown, whose cause is what `work` threw, unless it is `expected` and no bound was passed. */
  run<T>(work: () => T, expected: new (...given: never[]) => Error, isPatient: boolean): T {
    const timeout = isPatient ? PATIENT_WATCHDOG_MS : WATCHDOG_MS;
    this.began = { wall: performance.now(), cpu: cpuMs() };
    this.context.runtime.setInterruptHandler(this.interrupts);
    let cause: unknown;
    watched.work = work;
    try {
      const result: T = runWork.runInContext(watched, { timeout, displayErrors: false });
      if (!this.memory.isFull && !this.wasInterrupted) return result;
    } catch (error) {
      cause = error;
    } finally {
      watched.work = undefined;
    }
    if (this.memory.isFull) throw new Breakdown(`it needs more than ${MAX_MIB} MiB of memory`, { cause });
    // That error is of the other context, so it is no `Error` here.
    const isStopped = (cause as { code?: string } | undefined)?.code === 'ERR_SCRIPT_EXECUTION_TIMEOUT';
    if (this.wasInterrupted || isStopped) {
      const late = new Breakdown(`it ran for more than ${MAX_CPU_MS} ms`, { cause });
      throw Object.assign(late, { isInnocent: !this.isOverTime() });
    }
    if (cause instanceof expected) throw cause;
    throw new Breakdown(cause instanceof RangeError ? 'stack overflow' : messageOf(cause));
  }

  private readonly interrupts = (): boolean => (this.wasInterrupted ||= this.isOverTime());

  /** The clock alone would blame a script for a busy machine, and the CPU time alone for other threads. */
  private isOverTime(): boolean {
    return performance.now() - this.began.wall > MAX_CPU_MS && cpuMs() - this.began.cpu > MAX_CPU_MS;
  }
}
